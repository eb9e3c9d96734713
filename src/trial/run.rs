//! A workload, scripts and properties, bound together and ready to run on any seed.

use std::sync::{Arc, OnceLock};

use super::catalogue::Configured;
use crate::check::{ClientsEnd, NoPanic, ProgramAssertions, StuckThreads, Verdict, Violation};
use crate::engine::{FrontEnd, check_interception, has_edges, isolated, prepare_for_stalls};
use crate::error::unknown;
use crate::history::{History, Stop};
use crate::nemesis::{Mode, Plan, Variation};
use crate::random::Key;
use crate::results::{Attempt, DETERMINISM, Identity, Outcome, Rule, Strategy};
use crate::sim::{Feedback, Heartbeat, Record, RunOptions, Setup, Visit, catch_panic};
use crate::{Engine, Error, Roster, Script};

/// How much of a run to keep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keep {
    /// What checkers need.
    Facts,
    /// Only whether its first property fails, so it ends as soon as that is certain.
    Verdict,
    /// Also the states that it reaches.
    States,
    /// Also the edges of its code that it takes.
    Edges,
    /// Also what people need.
    Trace,
    /// A trace, which comes to a debugger's breakpoint at this event.
    Until(usize),
    /// A trace of its start, which is enough to show what a passing run looks like.
    Prefix,
    /// A trace of at most so many steps.
    Steps(u64),
}

impl Keep {
    /// What a sweep under this strategy needs.
    pub fn of(strategy: Strategy) -> Keep {
        match strategy {
            Strategy::Random | Strategy::Swarm => Keep::Facts,
            Strategy::Guided => Keep::States,
            Strategy::Coverage => Keep::Edges,
        }
    }

    fn is_for_people(self) -> bool {
        matches!(self, Keep::Trace | Keep::Prefix | Keep::Steps(_))
    }
}

/// With only these, nothing but its clients' operations can tell what a fault has done to a workload.
const OF_CLIENTS: [&str; 4] =
    ["consistency", "deadlock-freedom", NoPanic::PROPERTY, ProgramAssertions::PROPERTY];

#[derive(Clone)]
pub(crate) struct Trial {
    pub workload: Configured,
    pub scripts: Vec<Script>,
    pub engine: Engine,
    /// The properties to judge.
    pub properties: Vec<String>,
    pub sometimes: Vec<&'static str>,
    pub measures: Vec<(&'static str, crate::Measure)>,
    /// The names of the workload's ways to alter a message.
    pub lies: Vec<String>,
    pub roster: Roster,
    pub plan: Arc<Plan>,
    /// If set, every seed stands for this attempt.
    pinned: Option<Attempt>,
    /// Whether its runs start from no snapshot.
    is_fresh: bool,
    visit: Option<Arc<Visit>>,
    /// For each of the workload's checkers, its place in `properties`.
    judges: Vec<Option<usize>>,
    /// Whether its runs start programs of the user's, and so cannot be made merely to count steps.
    pub is_external: bool,
    pub(super) front_end: FrontEnd,
    /// The properties that results list only if they have examined something.
    pub(super) implied: Vec<&'static str>,
    /// The plan's, once they have been put in words.
    pub(super) rules: OnceLock<Vec<Rule>>,
}

impl Setup {
    /// The properties that the workload declares, each once.
    pub fn properties(&self) -> Vec<String> {
        let mut properties: Vec<String> = Vec::new();
        for checker in &self.checkers {
            if !properties.iter().any(|known| known == checker.property()) {
                properties.push(checker.property().to_owned());
            }
        }
        properties
    }
}

impl Trial {
    /// With no `checks`, every property is judged.
    pub fn new(
        workload: Configured,
        mut scripts: Vec<Script>,
        checks: &[String],
        engine: Engine,
    ) -> Result<Trial, Error> {
        let mut outline = workload.outline()?;
        engine.admit(&workload.name, &outline.needs, &scripts)?;
        let front_end =
            FrontEnd::of(engine, workload.workload.programs(), workload.workload.snapshots());
        front_end.admit(&scripts, outline.settings.is_external)?;
        if let FrontEnd::Inside = front_end {
            check_interception()?;
        }
        if matches!(front_end, FrontEnd::Tracer(..)) && !outline.settings.is_external {
            scripts.iter_mut().for_each(Script::fit_for_programs);
        }
        if engine == Engine::Linux {
            outline.fit_for_linux();
        }
        let mut properties = outline.properties();
        workload.admit_known(&properties)?;
        let is_named =
            |check: &String, property: &String| Key::named(check) == Key::named(property);
        let mut declared = checks.iter().filter(|check| *check != DETERMINISM);
        if let Some(check) =
            declared.find(|check| !properties.iter().any(|known| is_named(check, known)))
        {
            return Err(Error::Input(format!(
                "{}: {}",
                workload.name,
                unknown("property", check, &properties)
            )));
        }
        properties.retain(|property| {
            checks.is_empty()
                || property == NoPanic::PROPERTY
                || checks.iter().any(|check| is_named(check, property))
        });
        let messages = workload.message_names(&outline, engine);
        let stage = outline.stage(&messages);
        let judges = outline
            .checkers
            .iter()
            .map(|checker| properties.iter().position(|p| p == checker.property()));
        let plan = Arc::new(Plan::bind(&scripts, &stage)?);
        if matches!(front_end, FrontEnd::Inside) && plan.has_stalls() {
            prepare_for_stalls();
        }
        Ok(Trial {
            plan,
            judges: judges.collect(),
            pinned: None,
            is_fresh: false,
            visit: None,
            front_end,
            rules: OnceLock::new(),
            is_external: outline.settings.is_external,
            sometimes: outline.sometimes().collect(),
            implied: outline.implied,
            measures: outline.settings.meters.measures,
            lies: outline.settings.lies.names,
            roster: outline.roster,
            workload,
            scripts,
            engine,
            properties,
        })
    }

    /// The same trial under other scripts.
    pub fn with_scripts(&self, scripts: Vec<Script>) -> Result<Trial, Error> {
        Trial::new(self.workload.clone(), scripts, &self.properties, self.engine)
    }

    /// The same trial, making one run whatever the seed.
    pub fn pinned(&self, attempt: Attempt) -> Trial {
        Trial { pinned: Some(attempt), ..self.clone() }
    }

    /// The same trial, with a boot of its own for each run.
    pub fn afresh(&self) -> Trial {
        Trial { is_fresh: true, ..self.clone() }
    }

    /// The same trial, whose traced runs end with this visit.
    pub fn visited(&self, visit: Visit) -> Trial {
        Trial { visit: Some(Arc::new(visit)), ..self.clone() }
    }

    pub fn runs_programs(&self) -> bool {
        matches!(self.front_end, FrontEnd::Tracer(..))
    }

    /// Refuses a search by edges where it would see none.
    pub fn admit_edges(&self) -> Result<(), Error> {
        const FLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
                             -Cllvm-args=-sanitizer-coverage-inline-bool-flag";
        let cause = match (&self.front_end, has_edges()) {
            (FrontEnd::Inside, true) => return Ok(()),
            (FrontEnd::Tracer(..), _) => {
                "sees only Rust code of this program, and no other; use `guided`".to_owned()
            }
            (FrontEnd::Tasks, true) => "needs `--engine linux`".to_owned(),
            (_, false) => format!(
                "needs `--engine linux`, and a build with SanitizerCoverage: give cargo \
                 `--target x86_64-unknown-linux-gnu` and RUSTFLAGS=\"{FLAGS}\""
            ),
        };
        Err(Error::Input(format!("the strategy `coverage` {cause}")))
    }

    /// The strategy itself, unless it needs another build.
    pub fn nearest_strategy(&self, strategy: Strategy) -> Strategy {
        if strategy == Strategy::Coverage && self.admit_edges().is_err() {
            Strategy::Guided
        } else {
            strategy
        }
    }

    pub fn is_on_kernel_model(&self) -> bool {
        self.engine == Engine::Linux
    }

    pub fn pinned_attempt(&self) -> Option<&Attempt> {
        self.pinned.as_ref()
    }

    pub fn run_traced(&self, seed: u64) -> Result<Outcome, Error> {
        self.run(seed, true, &Arc::default())
    }

    pub fn run(
        &self,
        seed: u64,
        is_traced: bool,
        heartbeat: &Arc<Heartbeat>,
    ) -> Result<Outcome, Error> {
        self.attempt(
            &Attempt::of(seed),
            if is_traced { Keep::Trace } else { Keep::Facts },
            heartbeat,
        )
    }

    pub fn attempt(
        &self,
        attempt: &Attempt,
        keep: Keep,
        heartbeat: &Arc<Heartbeat>,
    ) -> Result<Outcome, Error> {
        if self.plan.lacks_census() && !self.is_external {
            self.take_census(heartbeat)?;
        }
        self.make(self.pinned.as_ref().unwrap_or(attempt).clone(), keep, heartbeat)
    }

    /// The outcome's violation, if it is this failure.
    pub fn violation<'a>(
        &self,
        outcome: &'a Outcome,
        identity: &Identity,
    ) -> Option<&'a Violation> {
        match &outcome.verdicts
            [self.properties.iter().position(|name| *name == identity.property)?]
        {
            // Shrinking must not turn a new failure into a known one.
            Verdict::Violated(violation) if violation.kind == identity.kind => Some(violation)
                .filter(|it| {
                    !self.workload.known.iter().any(|known| known.covers(&identity.property, it))
                }),
            _ => None,
        }
    }

    pub fn violates(&self, outcome: &Outcome, property: &str) -> bool {
        let mut judged = self.properties.iter().zip(&outcome.verdicts);
        judged.any(|(name, verdict)| name == property && matches!(verdict, Verdict::Violated(_)))
    }

    /// Whether a fault that comes after the last client has ended tests nothing.
    fn rests_on_clients(&self) -> bool {
        match &self.front_end {
            _ if self.is_external => false,
            FrontEnd::Tracer(programs, _) => !programs.has_checks(),
            FrontEnd::Tasks | FrontEnd::Inside => {
                self.properties.iter().any(|name| name == OF_CLIENTS[0])
                    && self.properties.iter().all(|name| OF_CLIENTS.contains(&&**name))
            }
        }
    }

    /// Counts the steps that scripts aim at by a share, in the same fault-free runs whatever the seeds.
    /// Each worker that finds no count makes its own, so that none waits for one that spins.
    fn take_census(&self, heartbeat: &Arc<Heartbeat>) -> Result<(), Error> {
        const RUNS_MAX: u64 = 4;
        const STEPS_ENOUGH: u64 = 5_000;
        let (mut most, mut steps, mut pools) = (vec![0; self.plan.rules().count()], 0, Vec::new());
        for seed in 0..if self.engine.is_repeatable() { RUNS_MAX } else { 1 } {
            if steps < STEPS_ENOUGH {
                let variation = Variation { mode: Mode::Census, branches: Vec::new() };
                let record = self.make(Attempt { seed, variation }, Keep::Facts, heartbeat)?.record;
                for (most, count) in most.iter_mut().zip(record.census) {
                    *most = count.max(*most);
                }
                pools.extend(record.pools);
                steps += if record.void.is_some() { STEPS_ENOUGH } else { record.steps };
            }
        }
        self.plan.set_census(most, &pools);
        Ok(())
    }

    fn make(
        &self,
        attempt: Attempt,
        keep: Keep,
        heartbeat: &Arc<Heartbeat>,
    ) -> Result<Outcome, Error> {
        let Attempt { seed, variation } = attempt;
        let mut options = RunOptions {
            plan: Arc::clone(&self.plan),
            scripts: if self.runs_programs() { self.scripts.clone() } else { Vec::new() },
            variation,
            is_fresh: self.is_fresh,
            is_traced: keep.is_for_people() || matches!(keep, Keep::Until(_)),
            breakpoint: if let Keep::Until(event) = keep { Some(event) } else { None },
            feedback: match keep {
                Keep::States => Feedback::States,
                Keep::Edges => Feedback::Edges,
                _ => Feedback::Nothing,
            },
            sought: self
                .properties
                .first()
                .filter(|_| keep == Keep::Verdict)
                .map(|it| it.as_str().into()),
            heartbeat: Arc::clone(heartbeat),
            lessons: Vec::new(),
            visit: self.visit.clone().filter(|_| keep == Keep::Trace),
            logs_calls: self.workload.logs_calls && keep.is_for_people(),
        };
        loop {
            let outcome = self.make_once(seed, keep, options.clone())?;
            if !outcome.record.lesson.clone().is_some_and(|it| it.joins(&mut options.lessons)) {
                return Ok(outcome);
            }
        }
    }

    fn make_once(&self, seed: u64, keep: Keep, options: RunOptions) -> Result<Outcome, Error> {
        let run = || {
            catch_panic(|| self.run_and_judge(seed, keep, options)).unwrap_or_else(|panic| {
                Err(Error::Internal(format!(
                    "seed {seed} panicked outside any task, at {}: {}",
                    panic.place, panic.message
                )))
            })
        };
        if !matches!(self.front_end, FrontEnd::Inside) {
            return self.engine.host(seed, run);
        }
        let run = || {
            let mut outcome = run()?;
            if !keep.is_for_people() {
                // They have been judged, and would only cost time to send.
                std::mem::forget(std::mem::take(&mut outcome.record.history.events));
            }
            Ok(outcome)
        };
        Ok(isolated(seed, run)?.unwrap_or_else(|reason| self.lost(reason)))
    }

    /// The outcome of a run whose process gave none.
    fn lost(&self, reason: String) -> Outcome {
        let mut history = History::new(self.roster.clone(), Vec::new());
        history.stop = Stop::Unsupported;
        let effects = vec![Default::default(); self.plan.rules().count()];
        let verdicts = vec![Verdict::Unknown(reason); self.properties.len()];
        Outcome { record: Record { history, effects, ..Record::default() }, verdicts }
    }

    fn run_and_judge(&self, seed: u64, keep: Keep, options: RunOptions) -> Result<Outcome, Error> {
        const PREFIX_STEPS: u64 = 30_000;
        let mut setup = self.workload.workload.setup(seed);
        if self.engine == Engine::Linux {
            setup.fit_for_linux();
        }
        let steps_max = match keep {
            Keep::Prefix => PREFIX_STEPS,
            Keep::Steps(steps) => steps,
            _ => u64::MAX,
        };
        setup.settings.event_limit = setup.settings.event_limit.min(steps_max);
        let checkers = std::mem::take(&mut setup.checkers);
        if checkers.len() != self.judges.len() || !setup.roster.roles().eq(self.roster.roles()) {
            let name = &self.workload.name;
            return Err(Error::Input(format!(
                "{name}: seed {seed} builds other roles or properties than seed 0"
            )));
        }
        let mut record = self.engine.run(&self.front_end, setup, options)?;
        record.are_faults_late = record.are_faults_late && self.rests_on_clients();
        let judges = |property| {
            checkers.iter().any(|it| it.property() == property) && !self.implied.contains(&property)
        };
        let is_stuck = record.history.margin.holdups.iter().any(|it| it.certainty.is_some());
        let hung = record.hung_client.take().filter(|(_, is_in_history)| {
            !(is_stuck
                || judges(ClientsEnd::PROPERTY)
                || judges("deadlock-freedom") && *is_in_history)
        });
        let remedy = match self.front_end.folder() {
            Some(_) => "set `clients_end = true` in the cluster file",
            None => {
                "check `DeadlockFreedom`, and have clients wait only inside an operation or between \
                 `begin` and `finish`"
            }
        };
        record.hazards.extend(hung.map(|(role, _)| {
            format!(
                "a node of the role `{role}` had not returned when the time to settle was over, and no \
                 property judged that. To fail such runs, {remedy}"
            )
        }));
        let cut_short = match record.history.stop {
            Stop::EventLimit(steps) => {
                Some(format!("the run reached the event limit of {steps} steps"))
            }
            Stop::Panic => Some("a panic cut the run short".to_owned()),
            _ => None,
        };
        let cut_short = record.void.clone().or(cut_short);
        let mut verdicts = vec![Verdict::Holds { examined: 0 }; self.properties.len()];
        for (checker, judge) in checkers.iter().zip(&self.judges) {
            let Some(so_far) = judge.map(|property| &mut verdicts[property]) else { continue };
            let mut verdict = checker.check(&record.history);
            if let Verdict::Violated(violation) = &mut verdict {
                StuckThreads::explain(checker.property(), violation, &record.history);
            }
            match (&mut *so_far, verdict, &cut_short) {
                (Verdict::Violated(_), ..) => {}
                (_, violated @ Verdict::Violated(_), _) => *so_far = violated,
                (_, _, Some(reason)) => *so_far = Verdict::Unknown(reason.clone()),
                (_, unknown @ Verdict::Unknown(_), None) => *so_far = unknown,
                (Verdict::Holds { examined }, Verdict::Holds { examined: more }, None) => {
                    *examined += more
                }
                (Verdict::Unknown(_), Verdict::Holds { .. }, None) => {}
            }
        }
        for (property, doubt) in record.doubts.drain(..) {
            if let Some(place) = self.properties.iter().position(|name| *name == property) {
                verdicts[place] = Verdict::Unknown(doubt);
            }
        }
        Ok(Outcome { record, verdicts })
    }
}
