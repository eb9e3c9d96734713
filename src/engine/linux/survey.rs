//! Learning where stalls can strike, in a run with no faults: at the calls, stores and atomic instructions that
//! threads reach once the servers are up.
//!
//! Most of a program never runs. So each function's start gets a breakpoint first, and only those that are
//! entered are decoded.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::{Binary, Loaded, Site};
use super::drive::Driver;
use super::front_end::{FrontEnd, Trouble};
use super::stalls::spell_place;
use crate::NodeId;
use crate::kernel::ThreadId;
use crate::nemesis::Pool;
use crate::sim::RunOptions;

/// What has been learnt of one binary, in any process.
struct Findings {
    binary: Arc<Binary>,
    is_own_program: bool,
    unentered: FxHashSet<u64>,
    /// Those of the functions that have been entered, in that order.
    sites: Vec<Site>,
    /// Each of those that has not been hit, with whether it is atomic.
    unreached: FxHashMap<u64, bool>,
    reached: BTreeMap<u64, bool>,
    /// Those that run it with other threads.
    nodes: BTreeSet<NodeId>,
}

impl Findings {
    fn new(binary: &Arc<Binary>, is_own_program: bool) -> Findings {
        // With no symbols, the harness's code cannot be told from the nodes'.
        let is_a_nodes = |entry: &u64| {
            binary
                .symbol_at(*entry)
                .is_some_and(|name| !name.contains("7misrule") && !name.contains("misrule.."))
        };
        let unentered =
            binary.entries().into_iter().filter(|it| !is_own_program || is_a_nodes(it)).collect();
        let (sites, unreached, reached, nodes) = Default::default();
        Findings {
            binary: Arc::clone(binary),
            is_own_program,
            unentered,
            sites,
            unreached,
            reached,
            nodes,
        }
    }

    /// `counts` says whether a site of that kind, atomic or not, is to be kept.
    fn take_hit(&mut self, address: u64, counts: impl FnOnce(bool) -> bool) {
        if self.unentered.remove(&address) {
            let sites = self
                .binary
                .sites_around(address)
                .into_iter()
                .filter(|site| site.address != address);
            for site in sites {
                self.unreached.insert(site.address, site.is_atomic);
                self.sites.push(site);
            }
        } else if let Some(is_atomic) = self.unreached.remove(&address).filter(|it| counts(*it)) {
            self.reached.insert(address, is_atomic);
        }
    }
}

pub(super) struct Survey {
    nodes: Vec<NodeId>,
    findings: Vec<Findings>,
    /// By process and serial number, how many of an object's sites it has been given.
    planted: FxHashMap<(usize, usize), usize>,
}

impl Survey {
    pub fn new(options: &RunOptions) -> Option<Survey> {
        let nodes =
            if options.variation.is_census() { options.plan.surveyed_nodes() } else { Vec::new() };
        (!nodes.is_empty()).then(|| Survey {
            nodes,
            findings: Vec::new(),
            planted: FxHashMap::default(),
        })
    }

    fn findings_of(&mut self, object: &Loaded, is_own_program: bool) -> usize {
        self.findings.iter().position(|it| Arc::ptr_eq(&it.binary, &object.binary)).unwrap_or_else(
            || {
                self.findings.push(Findings::new(&object.binary, is_own_program));
                self.findings.len() - 1
            },
        )
    }

    pub fn into_pools(self) -> Vec<Pool> {
        let pool = |Findings { binary, is_own_program, reached, nodes, .. }| {
            let places = |kind: bool| {
                let sites = reached.iter().filter(|(_, is_atomic)| **is_atomic == kind);
                sites.map(|(address, _)| spell_place(&binary, *address, is_own_program)).collect()
            };
            Pool {
                nodes: nodes.into_iter().collect(),
                atomics: places(true),
                others: places(false),
            }
        };
        self.findings.into_iter().map(pool).collect()
    }
}

impl<F: FrontEnd> Driver<F> {
    /// Gives the thread's memory the breakpoints that it lacks.
    pub fn extend_survey(&mut self, thread: ThreadId) -> Result<(), Trouble> {
        let node = self.kernel.node_of(thread);
        let Some(survey) = self.survey.as_mut().filter(|it| it.nodes.contains(&node)) else {
            return Ok(());
        };
        let (objects, strays) = (self.front.objects(thread), self.front.stray_hits());
        let wants_sites = self.kernel.is_concurrent(thread) && !self.kernel.is_booting();
        let process = if F::IS_SHARED { 0 } else { self.kernel.process_of(thread).0 };
        let mut addresses = Vec::new();
        for object in
            objects.iter().take(if F::IS_SHARED { 1 } else { usize::MAX }).filter(|it| it.is_still)
        {
            let place = survey.findings_of(object, F::IS_SHARED);
            let (findings, loaded) =
                (&mut survey.findings[place], |address: &u64| address.wrapping_add(object.bias));
            // The harness has used these up, and nodes are likely to use the same locks and counters.
            for stray in &strays {
                findings.take_hit(stray.wrapping_sub(object.bias), |is_atomic| is_atomic);
            }
            let given = survey.planted.entry((process, object.serial)).or_insert_with(|| {
                addresses.extend(findings.unentered.iter().map(loaded));
                0
            });
            if wants_sites {
                let sites = findings.sites[std::mem::replace(given, findings.sites.len())..].iter();
                addresses.extend(
                    sites
                        .map(|it| &it.address)
                        .filter(|it| findings.unreached.contains_key(it))
                        .map(loaded),
                );
                findings.nodes.insert(node);
            }
        }
        addresses.sort_unstable();
        self.front.plant_once(thread, &addresses)
    }

    pub fn take_survey_hit(&mut self, thread: ThreadId, address: u64) -> Result<(), Trouble> {
        let objects = self.front.objects(thread);
        if let Some(((object, address), mut survey)) =
            Loaded::at(&objects, address).and_then(|it| Some((it, self.survey.take()?)))
        {
            let place = survey.findings_of(object, F::IS_SHARED);
            survey.findings[place]
                .take_hit(address, |is_atomic| is_atomic || !self.is_in_harness(thread));
            self.survey = Some(survey);
        }
        self.extend_survey(thread)
    }
}
