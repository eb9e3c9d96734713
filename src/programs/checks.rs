//! Running the user's own checks, one after another, on a node that no fault hits.

use super::description::{LINGER, Programs};
use super::environment::Launch;
use super::output::ending_of;
use crate::history::{CHECK_NODE, EventKind};
use crate::kernel::{Death, Demise, Kernel, ProcessId};
use crate::sim::{Simulation, home_of};
use crate::time::nanos;
use crate::wording::LINE_BREAK;
use crate::{Error, NodeId, Time};

/// How long the checks wait for a server that a fault has restarted to be ready again.
const PATIENCE_NANOS: i64 = 10_000_000_000;

pub(super) struct Checks<'a> {
    programs: &'a Programs,
    simulation: Simulation,
    pub node: NodeId,
    /// When the clients had ended and the faults had healed.
    calm_from: Option<Time>,
    /// How many have been started.
    started: usize,
    running: Option<ProcessId>,
    doubts: Vec<(String, String)>,
}

impl<'a> Checks<'a> {
    pub fn new(programs: &'a Programs, simulation: &Simulation) -> Option<Checks<'a>> {
        Some(Checks {
            programs,
            simulation: simulation.clone(),
            node: simulation.roster().find(CHECK_NODE).filter(|_| programs.has_own_checks())?,
            calm_from: None,
            started: 0,
            running: None,
            doubts: Vec::new(),
        })
    }

    /// Whether the next is to start. Call it only once the clients have ended and the faults have healed.
    /// A check that finds a server still starting would blame it for that, so the first waits.
    pub fn is_due(&mut self, are_servers_ready: bool) -> bool {
        if self.running.is_some() || self.started == self.programs.properties.checks.len() {
            return false;
        }
        let (now, rest) =
            (self.simulation.now(), self.programs.properties.recovery.unwrap_or(LINGER));
        let (soonest, latest) = (nanos(rest), nanos(rest).max(PATIENCE_NANOS));
        let calm_from = *self.calm_from.get_or_insert_with(|| {
            self.simulation.wake_at(now.plus(soonest));
            self.simulation.wake_at(now.plus(latest));
            self.simulation.settle_from(now.plus(latest));
            now
        });
        now >= calm_from.plus(if are_servers_ready { soonest } else { latest })
    }

    /// The first check is given the history, and a copy of each node's folder.
    pub fn next(&mut self, kernel: &mut Kernel, transcript: &str) -> Result<Launch, Error> {
        let (home, roster) = (home_of(CHECK_NODE), self.simulation.roster());
        if self.started == 0 {
            kernel.give_file(self.node, "history.jsonl", transcript.as_bytes(), false);
            for (node, _) in self.programs.commands() {
                kernel.copy_home(node, self.node, &format!("nodes/{}", roster.name(node)));
            }
        }
        let own = [("MISRULE_HISTORY", "history.jsonl"), ("MISRULE_NODES", "nodes")];
        let own = own.map(|(key, path)| (key.to_owned(), format!("{home}/{path}")));
        let (_, words) = &self.programs.properties.checks[self.started];
        self.started += 1;
        self.simulation.settle_from(self.simulation.now());
        kernel.forget_lines(self.node);
        let mut command = self.programs.properties.checker.clone();
        command.environment.extend(own);
        Launch::new(kernel, self.node, &command, words, false)
    }

    pub fn follow(&mut self, process: ProcessId) {
        self.running = Some(process);
    }

    pub fn take_end(&mut self, kernel: &mut Kernel, demise: &Demise) {
        if self.running.take_if(|process| *process == demise.process).is_none() {
            return;
        }
        let (name, _) = self.programs.properties.checks[self.started - 1];
        match demise.death {
            Death::Status(0) => self.simulation.count_assertion(name),
            Death::Status(1) => {
                let lines = kernel.last_lines(self.node).join(LINE_BREAK);
                let detail = match lines.trim_end_matches('.') {
                    "" => format!("the check `{name}` ended with status 1, and printed nothing"),
                    lines => lines.to_owned(),
                };
                self.simulation
                    .tell(self.node, EventKind::Broken { assertion: name.into(), detail });
            }
            death => {
                let doubt = format!("the check {death}{}", ending_of(kernel, self.node));
                self.doubts.push((name.to_owned(), doubt));
            }
        }
        if self.started == self.programs.properties.checks.len() {
            self.simulation.end_client(self.node);
        }
    }

    /// Each check that gave no answer, and why.
    pub fn finish(mut self, kernel: &mut Kernel) -> Vec<(String, String)> {
        let checks = &self.programs.properties.checks;
        let mut obstacle = "the check never ran, as a client had not ended".to_owned();
        if self.running.is_some() {
            let (name, _) = checks[self.started - 1];
            let ending = ending_of(kernel, self.node);
            self.doubts.push((
                name.to_owned(),
                format!("the check had not ended when the run did{ending}"),
            ));
            obstacle = format!("the check never ran, as `{name}` had not ended");
        }
        let unrun =
            checks[self.started..].iter().map(|(name, _)| ((*name).to_owned(), obstacle.clone()));
        self.doubts.extend(unrun);
        self.doubts
    }
}
