//! What the tasks of one run share, and the conductor that takes the run through its phases.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde_json::json;
use tempfile::TempDir;

use super::process::{Group, Logging, Process, Tail};
use super::requests::Keys;
use super::wire::{Envelope, Offence, Packet, excerpt};
use super::{Distribution, Test, lockstep, services};
use crate::history::{Operation, Value};
use crate::wording::{LINE_BREAK, counted, inert, printable};
use crate::{Node, NodeId, Time};

pub(super) const INIT_PATIENCE: Duration = Duration::from_secs(10);
pub(super) const INIT_ID: u64 = 1;
pub(super) const TICK: Duration = Duration::from_millis(1);
/// How often tasks look at what the others have done.
pub(super) const GLANCE: Duration = Duration::from_millis(5);
/// The topic of the note that the faults have ended.
pub(super) const HEALED: &str = "healed";
/// Input that lies unread for this long is worth a warning.
const STALL_MAX: Duration = Duration::from_secs(5);
/// Below this share of real time, a test's figures no longer describe what was asked for.
pub(super) const SPEED_MIN: f64 = 0.9;
/// A trace of every message of a busy run would take gigabytes.
const TRACED_MESSAGES_MAX: u64 = 20_000;

/// What to copy to the console.
#[derive(Clone, Copy, Default)]
pub(crate) struct Echo {
    pub stderr: bool,
    pub sends: bool,
    pub receipts: bool,
}

/// The command line's view into runs. Nothing in it decides anything in a run that ends normally.
#[derive(Default)]
pub(crate) struct Observer {
    pub interrupt: Arc<AtomicBool>,
    /// The folder for the nodes' logs, and what else to show.
    logging: Mutex<(Option<PathBuf>, Echo)>,
    latest: Mutex<Observed>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub sent: u64,
    pub received: u64,
}

/// What the history does not say of an operation.
#[derive(Clone)]
pub(super) struct Call {
    /// Its invocation and completion by the machine's clock.
    pub span: [Instant; 2],
    pub error: Option<Value>,
}

/// What a run leaves beside its history.
#[derive(Clone, Default)]
pub(crate) struct Observed {
    /// Why the program could not be started.
    pub refusal: Option<String>,
    /// The nodes keep the other kind of time than the run was set up for.
    pub is_in_wrong_mode: bool,
    /// How many messages had an unknown address, and the first.
    strays: Option<(u64, String)>,
    /// The first node that left its input unread for long.
    stalled: Option<String>,
    /// For plain nodes, the seconds of the test that passed in each real one.
    pub(super) speed: Option<f64>,
    /// Each client's, in order.
    calls: BTreeMap<NodeId, Vec<Call>>,
    pub(super) clients: Traffic,
    pub(super) servers: Traffic,
}

impl Observed {
    /// The call of each operation that ended.
    pub(super) fn calls_of(&self, operations: &[Operation]) -> Vec<Option<&Call>> {
        let mut calls: BTreeMap<_, _> =
            self.calls.iter().map(|(node, calls)| (node, calls.iter())).collect();
        operations.iter().map(|operation| calls.get_mut(&operation.node)?.next()).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        let strays = self.strays.as_ref().map(|(count, first)| {
            let count = counted(count, "message");
            format!("dropped {count} with an unknown `src` or `dest`, the first `{first}`")
        });
        let stalled = self.stalled.as_ref().map(|name| {
            format!(
                "{name} left its input unread for {} s, so requests to it timed out",
                STALL_MAX.as_secs()
            )
        });
        let slow = self.speed.filter(|&speed| speed < SPEED_MIN).map(|speed| {
            format!(
                "the machine was too busy, and the test's time slowed to {:.0}% of real time while the nodes' \
                 did not; the latencies are in real time, but they and the messages per operation are void \
                 as figures for this rate and latency",
                100.0 * speed
            )
        });
        [strays, stalled, slow].into_iter().flatten().collect()
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Observer {
    pub fn new(interrupt: Arc<AtomicBool>) -> Arc<Observer> {
        Arc::new(Observer { interrupt, ..Observer::default() })
    }

    /// For the runs that start from now on.
    pub fn log_to(&self, folder: Option<PathBuf>, echo: Echo) {
        *locked(&self.logging) = (folder, echo);
    }

    pub fn latest(&self) -> Observed {
        locked(&self.latest).clone()
    }
}

/// One node, across its lives.
#[derive(Default)]
pub(super) struct Seat {
    /// Its first process, until its task takes it.
    pub first: RefCell<Option<Process>>,
    pub group: RefCell<Weak<Group>>,
    /// How many processes it has had.
    pub lives: Cell<u64>,
    pub has_answered_init: Cell<bool>,
    pub log: RefCell<Tail>,
}

pub(super) struct Run {
    pub test: Test,
    pub names: Vec<String>,
    pub seats: Vec<Seat>,
    pub keys: RefCell<Keys>,
    /// When requests begin, and when the final reads do.
    pub start: Cell<Option<Time>>,
    pub finale: Cell<Option<Time>>,
    /// How many clients have made their last request, and how many their final reads too.
    pub clients_resting: Cell<usize>,
    pub clients_done: Cell<usize>,
    /// The first offence's kind and explanation. It quotes a log, so it must stay out of the digest.
    pub offence: OnceCell<(&'static str, String)>,
    pub is_complete: Cell<bool>,
    observed: RefCell<Observed>,
    addresses: BTreeMap<String, NodeId>,
    logs: Option<PathBuf>,
    pub echo: Echo,
    /// The nodes' working folder, once the first is started.
    folder: OnceCell<io::Result<TempDir>>,
}

impl Run {
    pub fn new(test: Test) -> Run {
        let names = test.node_names();
        let clients = (0..test.client_count()).map(|index| format!("c{index}"));
        let all = names.iter().cloned().chain(clients).chain(services::NAMES.map(str::to_owned));
        let (logs, echo) = locked(&test.observer.logging).clone();
        Run {
            addresses: all.zip((0..).map(NodeId::new)).collect(),
            seats: names.iter().map(|_| Seat::default()).collect(),
            keys: RefCell::new(Keys::new(&test)),
            start: Cell::default(),
            finale: Cell::default(),
            clients_resting: Cell::default(),
            clients_done: Cell::default(),
            offence: OnceCell::new(),
            is_complete: Cell::default(),
            observed: RefCell::default(),
            folder: OnceCell::new(),
            names,
            logs,
            echo,
            test,
        }
    }

    pub fn is_interrupted(&self) -> bool {
        self.test.observer.interrupt.load(Ordering::Relaxed)
    }

    pub fn is_client(&self, node: NodeId) -> bool {
        (self.names.len()..self.names.len() + self.test.client_count()).contains(&node.index())
    }

    /// The client that sets a node up. It stands for no task: the node's host plays it.
    pub fn init_client(&self, index: usize) -> String {
        format!("c{}", self.test.client_count() + index)
    }

    /// Starts every node's first process, and holds the world until each has spoken. So the time that
    /// an interpreter takes to load comes out of nobody's time limit.
    pub fn boot(&self, node: &Node<Packet>) {
        if self.folder.get().is_some() || self.test.on_linux {
            return;
        }
        let count = self.names.len();
        let processes = (0..count).map_while(|index| self.launch(node, index, false));
        let processes: Vec<_> = processes.collect();
        let deadline = Instant::now() + INIT_PATIENCE;
        for (index, mut process) in processes.into_iter().enumerate() {
            if node.is_over() || !self.await_greeting(node, index, &mut process, deadline) {
                return;
            }
            *self.seats[index].first.borrow_mut() = Some(process);
        }
    }

    /// Waits for a process's first line, which tells which time it keeps. If not, the run is over.
    pub fn await_greeting(
        &self,
        node: &Node<Packet>,
        index: usize,
        process: &mut Process,
        deadline: Instant,
    ) -> bool {
        match process.await_line(|| self.is_interrupted() || Instant::now() > deadline) {
            Ok(true) => {
                let first = process.peek().and_then(|line| Envelope::parse(line).ok());
                let opts_in = first.as_ref().is_some_and(lockstep::is_opt_in);
                if first.is_some() && opts_in != self.test.virtual_time {
                    self.observed.borrow_mut().is_in_wrong_mode = true;
                    node.halt();
                }
            }
            Ok(false) if self.is_interrupted() => node.halt(),
            Ok(false) => self.convict(
                node,
                index,
                no_answer("init", &process.unfinished_line()),
                process.end(),
            ),
            Err(offence) => self.convict(node, index, offence, process.end()),
        }
        !node.is_over()
    }

    /// Starts a process and sends it `init`. If that fails, the run is over.
    pub fn launch(&self, node: &Node<Packet>, index: usize, is_restart: bool) -> Option<Process> {
        let name = &self.names[index];
        let start = || {
            let folder = self.folder.get_or_init(|| TempDir::with_prefix("misrule-"));
            let mut command = Command::new(&self.test.bin);
            command.args(&self.test.args).env_remove(lockstep::OFFER);
            command.current_dir(folder.as_ref().map_err(io::Error::kind)?);
            command.envs(self.test.offers_virtual_time.then_some((lockstep::OFFER, "1")));
            let prefix = self.echo.stderr.then(|| name.clone());
            Process::start(command, Logging { file: self.open_log(index, is_restart)?, prefix })
        };
        let refuse = |cause: io::Error| {
            let hint = match cause.kind() {
                io::ErrorKind::NotFound => "; check the interpreter on its `#!` line",
                _ => "",
            };
            let refusal = format!("--bin {}: cannot start {name}: {cause}{hint}", self.test.bin);
            self.observed.borrow_mut().refusal = Some(refusal);
            node.halt();
        };
        let mut process = start().map_err(refuse).ok()?;
        process.queue(&self.begin_life(index));
        let _ = process.flush();
        *self.seats[index].group.borrow_mut() = Rc::downgrade(&process.group);
        *self.seats[index].log.borrow_mut() = process.tail.clone();
        Some(process)
    }

    pub fn open_log(&self, index: usize, is_restart: bool) -> io::Result<Option<File>> {
        let mut options = File::options();
        options.create(true).write(true).append(is_restart).truncate(!is_restart);
        self.logs
            .as_ref()
            .map(|it| options.open(it.join(format!("{}.log", self.names[index]))))
            .transpose()
    }

    /// Gives the `init` line for a new process of the node.
    pub fn begin_life(&self, index: usize) -> String {
        let name = &self.names[index];
        let body =
            json!({"type": "init", "msg_id": INIT_ID, "node_id": name, "node_ids": self.names});
        let init = Packet::new(&self.init_client(index), name, &body);
        self.count_setup(&init);
        self.seats[index].lives.update(|lives| lives + 1);
        init.stamped(format_args!("\"id\":0"))
    }

    /// Ends the run over what a node did. `log` is the end of its log.
    pub fn convict(&self, node: &Node<Packet>, index: usize, offence: Offence, log: Vec<String>) {
        let log = if log.is_empty() {
            "Its log is empty".to_owned()
        } else {
            format!("Its log ends: {}", log.join(LINE_BREAK))
        };
        let explanation = format!("{} {}. {log}", self.names[index], offence.deed);
        if !node.is_over() {
            self.offence.get_or_init(|| (offence.kind, explanation));
            node.note(super::judge::OFFENCE, offence.kind);
            node.halt();
        }
    }

    pub fn note_call(&self, client: NodeId, call: Call) {
        self.observed.borrow_mut().calls.entry(client).or_default().push(call);
    }

    /// A slow node is no wrong one, but its owner will want to know why operations timed out.
    pub fn note_stall(&self, index: usize, stall: Duration) {
        if stall >= STALL_MAX {
            self.observed.borrow_mut().stalled.get_or_insert_with(|| self.names[index].clone());
        }
    }

    /// Where a message goes. Like Maelstrom, this drops one with an unknown address.
    pub fn route(&self, envelope: &Envelope, line: &str) -> Option<NodeId> {
        let to = self.addresses.get(&envelope.dest).copied();
        let to = to.filter(|_| self.addresses.contains_key(&envelope.src));
        if to.is_none() {
            self.observed.borrow_mut().strays.get_or_insert_with(|| (0, excerpt(line))).0 += 1;
        }
        to
    }

    pub fn send(&self, node: &Node<Packet>, to: NodeId, packet: Packet) {
        let (from, servers) = (node.id(), self.names.len());
        let has_client = self.is_client(from) || self.is_client(to);
        self.count(has_client, true, &packet);
        let Observed { clients, servers: between_servers, .. } = *self.observed.borrow();
        if clients.sent + between_servers.sent == TRACED_MESSAGES_MAX {
            node.log("the trace of messages ends here; operations go on");
            node.stop_tracing();
        }
        let latency = self.latency(node, to, has_client);
        // A repeated request would take effect twice, through no fault of the node's.
        if from.index() < servers && to.index() < servers {
            node.send_with_latency(to, packet, latency)
        } else {
            node.send_unharmed(to, packet, latency)
        }
    }

    fn latency(&self, node: &Node<Packet>, to: NodeId, has_client: bool) -> Duration {
        const SHARES: u64 = 1 << 20;
        // A sequence for each link, so that leaving out one message moves few others.
        let link = format!("latency {}", to.index());
        let share = || (node.choose(&link, SHARES) + 1) as f64 / SHARES as f64;
        let millis = match self.test.latency_dist {
            _ if has_client => 0.0,
            Distribution::Constant => self.test.latency,
            Distribution::Uniform => 2.0 * self.test.latency * share(),
            Distribution::Exponential => -self.test.latency * share().ln(),
        };
        if self.test.virtual_time {
            // With no time on the wire, no two operations would ever overlap.
            Duration::from_micros((1000.0 * millis + 100.0 + 900.0 * share()) as u64)
        } else {
            Duration::from_millis(millis.round() as u64)
        }
    }

    pub fn count_receipt(&self, from: NodeId, to: NodeId, packet: &Packet) {
        self.count(self.is_client(from) || self.is_client(to), false, packet);
    }

    /// A message between a node and the client that sets it up.
    pub fn count_setup(&self, packet: &Packet) {
        self.count(true, true, packet);
        self.count(true, false, packet);
    }

    fn count(&self, has_client: bool, is_send: bool, packet: &Packet) {
        let observed = &mut *self.observed.borrow_mut();
        let traffic = if has_client { &mut observed.clients } else { &mut observed.servers };
        let (count, is_shown, verb) = if is_send {
            (&mut traffic.sent, self.echo.sends, "send")
        } else {
            (&mut traffic.received, self.echo.receipts, "recv")
        };
        *count += 1;
        if is_shown {
            let _ = writeln!(io::stderr(), "{verb} {}", inert(&printable(packet.line())));
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if self.folder.get().is_some() || self.seats.iter().any(|seat| seat.lives.get() > 0) {
            *locked(&self.test.observer.latest) = self.observed.take();
        }
    }
}

pub(super) fn no_answer(request: &str, unfinished_line: &str) -> Offence {
    let mut deed = format!("did not answer `{request}` within {} s", INIT_PATIENCE.as_secs());
    deed += &match unfinished_line {
        "" => "; it may not be flushing its output".to_owned(),
        line => format!("; it printed `{line}` with no newline"),
    };
    Offence::new("no-init", deed)
}

/// The first tick of the live engine from `time` on. Tasks that wake together share one of its rounds.
pub(super) fn on_tick(time: Time) -> Time {
    let tick = TICK.as_nanos() as u64;
    Time::from_nanos((time.as_nanos() as u64).next_multiple_of(tick) as i64)
}

/// Waits for the nodes, times the requests and the recovery, and ends the run.
pub(super) async fn conduct(node: Node<Packet>, run: Rc<Run>) {
    run.boot(&node);
    if !run.test.virtual_time {
        node.spawn(super::real_time::relay_signals(node.clone(), Rc::clone(&run)));
    }
    if run.test.partition_millis.is_some() {
        node.spawn(super::faults::draw_partitions(node.clone(), Rc::clone(&run)));
    }
    let is_settled = |(index, seat): (usize, &Seat)| {
        let id = NodeId::new(index);
        seat.has_answered_init.get() || node.is_paused(id) || node.is_down(id)
    };
    while !run.seats.iter().enumerate().all(is_settled) {
        node.sleep(TICK).await;
    }
    run.start.set(Some(on_tick(node.true_time() + GLANCE)));
    let (began, requesting) =
        (Instant::now(), GLANCE + Duration::from_secs_f64(run.test.time_limit));
    node.sleep(requesting).await;
    let speed = requesting.div_duration_f64(began.elapsed()).min(1.0);
    run.observed.borrow_mut().speed = (!run.test.virtual_time).then_some(speed);
    if run.test.partition_millis.is_some() {
        node.note(HEALED, ());
    }
    let quiet = node.heal();
    let (clients, pace) = (run.test.client_count(), 10 * GLANCE);
    while run.clients_resting.get() < clients {
        node.sleep(pace).await;
    }
    let recovery = Duration::from_secs_f64(run.test.recovery_time);
    run.finale.set(Some(on_tick(quiet.max(node.true_time()) + recovery)));
    while run.clients_done.get() < clients {
        node.sleep(pace).await;
    }
    run.is_complete.set(true);
    node.halt();
}
