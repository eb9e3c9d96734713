//! Cluster files: a workload whose nodes are programs, described in TOML.

mod format;
mod read;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};

use self::read::{Cluster, Source};
use super::workload::AnyWorkload;
use crate::Error;
use crate::check::{Checker, ClientsEnd, Rules, Verdict};
use crate::history::{EventKind, History};
use crate::sim::{KEYED, Reaction, Setup};

/// How long a run goes on after its last client has ended.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct ClusterFile {
    source: Arc<Source>,
    parameters: Map<String, Value>,
    cluster: Cluster,
}

/// The model, for which operations with a `key` are on objects of their own.
struct Model(Rules);

impl Checker for Model {
    fn property(&self) -> &str {
        self.0.property()
    }

    fn check(&self, history: &History) -> Verdict {
        let has_keys = history
            .events
            .iter()
            .any(|it| matches!(&it.kind, EventKind::Note(topic, _) if topic == KEYED));
        let mut rules = self.0.clone();
        rules.is_independent |= has_keys && rules.model != crate::check::ModelName::Kv;
        rules.check(history)
    }
}

impl ClusterFile {
    pub fn load(path: &Path) -> Result<ClusterFile, Error> {
        let source = Arc::new(Source::load(path)?);
        let parameters = source.defaults()?;
        Ok(ClusterFile { cluster: source.cluster(&parameters)?, source, parameters })
    }

    pub fn description(&self) -> &str {
        &self.source.file.description
    }

    fn build(&self, cluster: &mut crate::Cluster<()>) {
        let Cluster { site, window, settle, latency, rules, roles } = &self.cluster;
        cluster.window(*window).settle(*settle).linger(LINGER).site(site.clone());
        latency.iter().for_each(|latency| _ = cluster.latency(latency.clone()));
        rules.iter().for_each(|rules| _ = cluster.check(Model(rules.clone())));
        if self.source.file.clients_end {
            cluster.check(ClientsEnd);
        }
        let mut declared = Vec::new();
        for role in roles {
            cluster.commands(role.name, role.is_client, role.commands.clone());
            for (name, _) in role.commands.iter().take(1).flat_map(|it| &it.faults) {
                cluster.fault(name);
            }
            for (_, reaction) in role.commands.iter().take(1).flat_map(|it| &it.rules) {
                let (is_tag, name) = match *reaction {
                    Reaction::Tag(name, _) => (true, name),
                    Reaction::Violate(name) => (false, name),
                };
                if !declared.contains(&(is_tag, name)) {
                    declared.push((is_tag, name));
                    if is_tag {
                        cluster.tag(name)
                    } else {
                        cluster.always(name)
                    };
                }
            }
        }
    }
}

impl AnyWorkload for ClusterFile {
    fn setup(&self, seed: u64) -> Setup {
        Setup::built_by(|cluster| self.build(cluster), seed)
    }

    fn fields(&self) -> Map<String, Value> {
        self.parameters.clone()
    }

    fn with_fields(&self, parameters: Map<String, Value>) -> Result<Arc<dyn AnyWorkload>, String> {
        for (place, (key, value)) in parameters.iter().enumerate() {
            let (is_fit, kind) = match self.parameters.get(key) {
                None => return Err(format!("unknown field `{key}`")),
                Some(_) if place < self.cluster.roles.len() => (value.is_u64(), "a count"),
                Some(Value::Number(_)) => (value.is_number(), "a number"),
                Some(Value::Bool(_)) => (value.is_boolean(), "true or false"),
                Some(_) => (value.is_string(), "a string"),
            };
            if !is_fit {
                return Err(format!("invalid type: expected {kind}"));
            }
        }
        let mut cluster = self.source.cluster(&parameters).map_err(|cause| cause.to_string())?;
        if parameters == self.parameters {
            cluster.site = self.cluster.site.clone();
        }
        Ok(Arc::new(ClusterFile { source: Arc::clone(&self.source), parameters, cluster }))
    }

    fn validate(&self) -> Result<(), String> {
        Ok(())
    }

    fn message_variants(&self) -> Vec<String> {
        Vec::new()
    }

    /// Servers name each other in their commands, so only clients can be left out.
    fn smaller(&self) -> Vec<Arc<dyn AnyWorkload>> {
        let clients =
            self.cluster.roles.iter().filter(|role| role.is_client && role.commands.len() > 1);
        let fewer = clients.filter_map(|role| {
            let mut parameters = self.parameters.clone();
            parameters.insert(role.name.replace('-', "_"), (role.commands.len() - 1).into());
            self.with_fields(parameters).ok()
        });
        fewer.collect()
    }
}
