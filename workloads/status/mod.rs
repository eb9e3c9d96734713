//! Ramamoorthy's bounded clocks and site status, and the election and replicated file above them.

mod file;
mod links;
mod recovery;
mod site;
mod spans;
mod topology;
mod versions;
mod views;
mod wire;

use std::collections::BTreeSet;

use misrule::check::Consistency;
use misrule::{Catalogue, Cluster, Link, Workload};
use serde::{Deserialize, Serialize};

use crate::detectors::budget::Budget;
use crate::{ms, require};
use spans::{BoundedClocks, Exclusion, PromptMarks, Rule, Span};
use wire::Message;

const PROMPT_REPORTS: &str = "prompt-reports";
const OPERATIONAL: &str = "operational";
const UPDATING: &str = "updating";
const VOTES: &str = "votes";
const MARKED: &str = "a site is marked down";
const SELF_CRASHED: &str = "a site crashes itself";
const BROADCASTS: &str = "a link or a site recovers";
const MANUAL: &str = "the file needs manual intervention";

#[derive(Clone, Copy, PartialEq)]
enum Layer {
    Clock,
    Status,
    Election,
    File,
}

const LAYERS: [Layer; 4] = [Layer::Clock, Layer::Status, Layer::Election, Layer::File];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(clippy::enum_variant_names, reason = "each bug leaves one step out")]
enum Bug {
    /// A restart takes the clock from real time.
    NoStableClock,
    /// Sites are marked down without waiting out their clocks' lead.
    NoWait,
    NoSelfCrash,
}

#[derive(Clone, Serialize, Deserialize)]
struct Settings {
    sites: usize,
    graph: String,
    /// A site whose link monitor takes 20 s to give up.
    slow_site: Option<usize>,
    /// Whether exclusion is judged in true time, which the source does not promise.
    real_time: bool,
    /// Whether a crash must be marked within 10 s, which is promised only if nothing else fails.
    prompt_marks: bool,
    /// How many broadcasts the recoveries of a run may take.
    max_broadcasts: Option<usize>,
    /// Lets a link lose a message without breaking, as printed.
    silent_loss: bool,
    /// The first sites hold the file, and the first of those start hot.
    copies: usize,
    hot: usize,
    /// Sends no list while there are no updates, as printed.
    no_empty_lists: bool,
    bug: Option<Bug>,
}

impl Settings {
    fn neighbours(&self) -> Vec<BTreeSet<usize>> {
        topology::parse(&self.graph, self.sites).expect("`validate` has read the graph")
    }
}

/// The layer is part of the type, so that it is no parameter.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct Network<const LAYER: usize>(Settings);

impl<const LAYER: usize> Workload for Network<LAYER> {
    type Message = Message;

    fn validate(&self) -> Result<(), String> {
        let it = &self.0;
        require(
            (3..=16).contains(&it.sites),
            "`sites` must be from 3, for a majority to outlive a crash, to 16",
        )?;
        topology::parse(&it.graph, it.sites)?;
        require(
            it.slow_site.is_none_or(|site| (1..=it.sites).contains(&site)),
            "`slow-site` must be from 1 to `sites`",
        )?;
        if LAYERS[LAYER] == Layer::File {
            require((1..=it.sites).contains(&it.copies), "`copies` must be from 1 to `sites`")?;
            require((1..=it.copies).contains(&it.hot), "`hot` must be from 1 to `copies`")?;
        }
        Ok(())
    }

    fn build(&self, cluster: &mut Cluster<Message>) {
        let (it, layer, settings) = (&self.0, LAYERS[LAYER], self.0.clone());
        let exclusion = |property, rule| Exclusion { property, rule, in_real_time: it.real_time };
        cluster.role("site", it.sites, move |node| site::run(node, layer, settings.clone()));
        // A site that recovers while another is down learns of that only from the periodic reports.
        cluster
            .links(Link::Fifo)
            .latency(ms(5)..ms(30))
            .window(ms(60_000))
            .settle(ms(150_000))
            .linger(ms(25_000))
            .event_limit(20_000_000)
            .always(PROMPT_REPORTS)
            .check(BoundedClocks);
        if layer != Layer::Clock {
            cluster.sometimes(MARKED).sometimes(SELF_CRASHED).sometimes(BROADCASTS);
            cluster.eventually(OPERATIONAL).check(exclusion("down-is-down", Rule::DownIsDown));
            if let Some(limit) = it.max_broadcasts {
                cluster.check(Budget::new(recovery::TOPIC, limit));
            }
            if it.prompt_marks {
                cluster.check(PromptMarks);
            }
        }
        if layer == Layer::Election {
            cluster.check(exclusion("one-coordinator", Rule::AtMost(1, Span::Coordinator)));
        }
        if layer == Layer::File {
            cluster
                .sometimes(MANUAL)
                .eventually(UPDATING)
                .always(VOTES)
                .check(exclusion("one-primary", Rule::AtMost(1, Span::Primary)))
                .check(exclusion("hot-copies", Rule::AtMost(it.hot, Span::Current)))
                .check(versions::Versions)
                .check(Consistency::register());
        }
    }
}

pub fn register(catalogue: &mut Catalogue) {
    let settings = || Settings {
        sites: 5,
        graph: "ring".into(),
        slow_site: None,
        real_time: false,
        prompt_marks: false,
        max_broadcasts: None,
        silent_loss: false,
        copies: 4,
        hot: 2,
        no_empty_lists: false,
        bug: None,
    };
    catalogue
        .add(
            "bounded-clock",
            "Logical clocks that stay close to their neighbours'",
            Network::<0>(settings()),
        )
        .add(
            "site-status",
            "Sites mark others down, crash themselves and recover",
            Network::<1>(settings()),
        )
        .add(
            "status-election",
            "The highest site not marked down coordinates",
            Network::<2>(settings()),
        )
        .add(
            "hot-warm-file",
            "A file with synchronous and lazy copies, above site status",
            Network::<3>(settings()),
        );
}
