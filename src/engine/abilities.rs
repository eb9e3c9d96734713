//! What each engine offers, and the refusal of what it does not.

use clap::ValueEnum;

use super::Engine;
use crate::nemesis::Kind;
use crate::{Error, Need, Script};

impl Need {
    /// The engines that offer it, best first.
    fn engines(self) -> &'static [Engine] {
        match self {
            Need::SubMillisecond => &[Engine::Native],
            Need::SimulatedTime => &[Engine::Native, Engine::Turmoil],
            Need::RealTime | Need::MadsimSockets => &[],
            Need::Tokio | Need::TurmoilSockets => &[Engine::Turmoil],
        }
    }

    fn wording(self) -> &'static str {
        match self {
            Need::SubMillisecond => "timing below a millisecond",
            Need::SimulatedTime => "simulated time",
            Need::RealTime => "real time",
            Need::Tokio => "tokio's runtime",
            Need::TurmoilSockets => "turmoil's sockets",
            Need::MadsimSockets => "madsim's sockets",
        }
    }

    /// Whether code that uses this is out of the fault's reach.
    fn escapes(self, kind: Kind) -> bool {
        match self {
            Need::SubMillisecond | Need::SimulatedTime | Need::RealTime => false,
            Need::Tokio => matches!(kind, Kind::Pause | Kind::Clock),
            Need::TurmoilSockets => matches!(kind, Kind::Pause | Kind::Clock | Kind::Duplicate),
            Need::MadsimSockets => matches!(kind, Kind::Clock | Kind::Drop | Kind::Duplicate),
        }
    }
}

impl Engine {
    /// The first engine that offers all of `needs`.
    pub(crate) fn offering(needs: &[Need]) -> Option<Engine> {
        let mut engines = Engine::value_variants().iter().copied();
        engines.find(|engine| needs.iter().all(|need| need.engines().contains(engine)))
    }

    /// Refuses a workload or a fault that would otherwise run without what it asks for.
    pub(crate) fn admit(
        self,
        workload: &str,
        needs: &[Need],
        scripts: &[Script],
    ) -> Result<(), Error> {
        if let Some(need) = needs.iter().find(|need| !need.engines().contains(&self)) {
            let advice = Engine::offering(needs).map_or_else(
                || "no engine offers all that it needs".to_owned(),
                |able| format!("use `--engine {able}`"),
            );
            let need = need.wording();
            return Err(Error::Input(format!(
                "{workload} needs {need}, which the {self} engine lacks; {advice}"
            )));
        }
        for script in scripts {
            for (index, fault) in script.faults.iter().enumerate() {
                if let Some(need) = needs.iter().find(|need| need.escapes(fault.kind)) {
                    let cause = self.out_of_reach(&format!("`{}`", fault.kind.name()), *need);
                    return Err(script.mistake(Some(index), "kind", cause));
                }
            }
        }
        Ok(())
    }

    fn out_of_reach(self, fault: &str, need: Need) -> String {
        format!(
            "the {self} engine cannot inject {fault} into code on {}; the native engine can, into \
             code that takes its messages, tasks and time from `Node`. The script `socket-chaos` \
             has only faults that reach this code",
            need.wording()
        )
    }
}
