//! All that the kernel knows, and what it tells a front end.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

pub(super) use super::abi::Channel;
use super::descriptor::OpenFile;
use super::excuse::Excuse;
use super::fs::{Disk, HEALED_FILE, Host};
use super::lines::Lines;
use super::lives::Demise;
use super::memory::{Segments, Spaces};
use super::net::Network;
use super::threads::{Death, FileId, Futexes, ProcessId, Processes, Terminal, ThreadId, Threads};
use super::timeline::Timeline;
use crate::NodeId;
use crate::random::Key;
use crate::sim::{Machines, Simulation};

/// Where nodes share one heap, eventfds are numbered from here, and no two alike. One node's code may
/// then wake another's runtime, as it does through a channel that a test keeps between them.
pub(crate) const SHARED_EVENTFDS_FROM: i32 = 1 << 20;

/// One that a program has written for the harness.
pub(crate) struct Line {
    pub node: NodeId,
    pub channel: Channel,
    pub text: String,
    /// Which of the run's writes has ended it.
    pub write: u64,
}

/// What a front end must do, or may want to know.
pub(crate) enum Event {
    /// Start the node's program.
    Boot(NodeId),
    /// Let the thread go on; or, if its call was blocked, make the call again.
    Run(ThreadId),
    /// The node is about to crash, so this is the last chance to see what its threads wait for.
    Doomed(NodeId),
    /// The process has ended, so none of these threads may run again.
    Gone(ProcessId, Death, Vec<ThreadId>),
    Crashed(NodeId),
    /// A process has ended, other than by a crash of its machine.
    Died(Demise),
    Line(Line),
    /// A program has put a file of its own at this path of the harness's, where nobody reads it.
    Displaced(NodeId, &'static str),
}

pub(crate) struct Options {
    pub host: Host,
    /// Whether all processes are in one address space.
    pub shares_heap: bool,
    /// Where, even so, each process has memory of its own.
    pub statics: Vec<std::ops::Range<u64>>,
    pub processors: u32,
    /// Shorter sleeps are stretched to this.
    pub sleep_nanos_min: i64,
}

/// What set-up commands have left, for every run to start from.
pub(crate) struct Prepared {
    disks: Vec<Disk>,
    now: i64,
    host_files: Vec<String>,
}

pub(super) struct Machine {
    pub name: String,
    /// What it calls itself, and then its other names on the network.
    pub names: Vec<String>,
    pub address: std::net::Ipv4Addr,
    pub incarnation: u32,
    pub is_started: bool,
    /// Whether its last crash took only the program, so that the machine still refuses connections.
    pub answers_while_down: bool,
    pub ids_given: u32,
    pub disk: Disk,
    pub excuse: Excuse,
    /// Since when a pause has held back one of its threads.
    pub held_since: i64,
    pub segments: Segments,
    pub draws: [u64; 4],
    /// The instant of its latest call, and how many it has made in it.
    pub pace: (i64, u32),
    /// The latest reading of its monotonic clock.
    pub last_reading: i64,
    /// By face, how far its clocks are from where they would be in step with all others.
    pub clock_shifts: [i64; 2],
    /// By their numbers in `/dev/pts`.
    pub terminals: Vec<Option<Terminal>>,
    /// What is left to read of its standard input, and the descriptors on it. `None` is at its end.
    pub input: Option<(VecDeque<u8>, Vec<FileId>)>,
    /// Whether its standard output is a terminal.
    pub has_terminal: bool,
    pub lines: Lines,
}

/// Each has its own sequence of draws on a machine, so that one does not shift another.
#[derive(Clone, Copy)]
pub(super) enum Draw {
    Order,
    Entropy,
    Network,
    Crash,
}

pub(crate) struct Kernel {
    pub(super) world: Machines,
    pub(super) options: Options,
    pub(super) is_prioritised: bool,
    pub(super) machines: Vec<Machine>,
    pub(super) processes: Processes,
    pub(super) threads: Threads,
    pub(super) spaces: Spaces,
    /// An id is never used twice, so a stale one finds nothing.
    pub(super) files: Vec<Option<Box<OpenFile>>>,
    pub(super) shared_eventfds: FxHashMap<i32, FileId>,
    pub(super) network: Network,
    /// Sockets that the network says may have become ready. It is empty between calls.
    pub(super) notices: Vec<(FileId, i32)>,
    pub(super) futexes: Futexes,
    pub(super) timeline: Timeline,
    /// The node that crashes once the front end has had a look at it.
    pub(super) doomed: Option<NodeId>,
    /// Files that have become ready, and whose owners have asked for a signal then.
    pub(super) signalling: Vec<FileId>,
    pub(super) waits_ended: u64,
    pub(super) events: VecDeque<Event>,
    pub(super) has_told_of_healing: bool,
    pub(super) tape: Option<Box<super::export::Tape>>,
    /// How many writes have been for the harness.
    prints: u64,
    /// Whose call is being handled.
    pub(super) thread: ThreadId,
    pub(super) process: ProcessId,
    pub(super) node: NodeId,
    /// Whether that call is one after which no other thread should be run instead.
    pub(super) is_quiet: bool,
}

impl Kernel {
    pub fn new(simulation: &Simulation, options: Options) -> Kernel {
        let (roster, world) = (simulation.roster(), Machines::new(simulation));
        let machine = |node| Machine {
            name: roster.name(node),
            names: vec![roster.name(node)],
            address: crate::sim::address_of(node),
            incarnation: 0,
            is_started: false,
            answers_while_down: false,
            ids_given: 0,
            disk: Disk::default(),
            excuse: Excuse::default(),
            held_since: 0,
            segments: Segments::default(),
            draws: [0; 4],
            pace: (0, 0),
            last_reading: 0,
            clock_shifts: [if options.shares_heap { world.clock_lead(node) } else { 0 }; 2],
            terminals: Vec::new(),
            input: None,
            has_terminal: false,
            lines: Lines::default(),
        };
        let machines = roster.all().iter().map(machine).collect();
        Kernel {
            is_prioritised: world.prioritises_threads(),
            timeline: Timeline::new(world.date()),
            world,
            options,
            machines,
            processes: Processes::new(roster.len()),
            threads: Threads::new(roster.len()),
            spaces: Spaces::default(),
            files: Vec::new(),
            shared_eventfds: FxHashMap::default(),
            network: Network::default(),
            notices: Vec::new(),
            futexes: Futexes::default(),
            doomed: None,
            signalling: Vec::new(),
            waits_ended: 0,
            events: VecDeque::new(),
            has_told_of_healing: false,
            tape: None,
            prints: 0,
            thread: ThreadId(0),
            process: ProcessId(0),
            node: NodeId::new(0),
            is_quiet: false,
        }
    }

    /// The simulation has a new one.
    pub fn take_seed(&mut self) {
        self.world.take_seed();
    }

    /// The caller's machine.
    #[inline]
    pub(super) fn machine(&mut self) -> &mut Machine {
        &mut self.machines[self.node.index()]
    }

    #[inline]
    pub(super) fn draw(&mut self, node: NodeId, kind: Draw, bound: u64) -> u64 {
        let count = &mut self.machines[node.index()].draws[kind as usize];
        *count += 1;
        let key = Key(const { Key::named("kernel") }.0 ^ (*count << 2 | kind as u64));
        self.world.choose(node, key, bound)
    }

    pub fn entropy(&mut self, node: NodeId, bytes: &mut [u8]) {
        let key = Key(self.draw(node, Draw::Entropy, u64::MAX));
        for (place, chunk) in bytes.chunks_mut(8).enumerate() {
            chunk.copy_from_slice(&key.with(place as u64).0.to_le_bytes()[..chunk.len()]);
        }
    }

    pub(super) fn print(&mut self, node: NodeId, channel: Channel, bytes: &[u8]) {
        self.prints += 1;
        if let Some(tape) = &mut self.tape {
            tape.add_output(node, channel, bytes);
        }
        for (place, piece) in bytes.split_inclusive(|&byte| byte == b'\n').enumerate() {
            // A flood of lines is one of steps too, however few calls it takes.
            if place > 0 {
                self.world.count_step();
                if self.world.is_over() {
                    return;
                }
            }
            if self.machines[node.index()].lines.add(channel, piece) {
                self.finish_line(node, channel);
            }
        }
    }

    pub(super) fn finish_lines(&mut self, node: NodeId) {
        for channel in Channel::ALL {
            self.finish_line(node, channel);
        }
    }

    pub(super) fn finish_line(&mut self, node: NodeId, channel: Channel) {
        let machine = &mut self.machines[node.index()];
        if let Some(text) = machine.lines.take(channel, machine.input.is_some()) {
            self.events.push_back(Event::Line(Line { node, channel, text, write: self.prints }));
        }
    }

    /// Once the run is over: the lines that the front end has yet to take, ended or not.
    pub fn unread_lines(&mut self) -> Vec<Line> {
        for node in 0..self.machines.len() {
            self.finish_lines(NodeId::new(node));
        }
        let line = |event| if let Event::Line(line) = event { Some(line) } else { None };
        self.events.drain(..).filter_map(line).collect()
    }

    pub fn forget_lines(&mut self, node: NodeId) {
        self.machines[node.index()].lines = Lines::default();
    }

    /// The end of what the node has printed in this life.
    pub fn last_lines(&mut self, node: NodeId) -> Vec<String> {
        self.finish_line(node, Channel::Output);
        self.finish_line(node, Channel::Error);
        self.machines[node.index()].lines.last.iter().cloned().collect()
    }

    pub fn last_line(&self, node: NodeId) -> Option<&String> {
        self.machines[node.index()].lines.last.back()
    }

    /// Programs then write each line of their standard output as they end it, and hold none back.
    pub fn give_terminal(&mut self, node: NodeId) {
        self.machines[node.index()].has_terminal = true;
    }

    /// Whether such a death of one of the node's processes would now follow from an error of its disk.
    pub fn has_excuse(&self, node: NodeId, death: Death) -> bool {
        self.machines[node.index()].excuse.covers(death, self.now())
    }

    /// The host's files that any node has read.
    pub fn host_files(&self) -> Vec<String> {
        self.options.host.files_read()
    }

    pub fn into_prepared(mut self) -> Prepared {
        self.end_boot();
        let (now, host_files) = (self.now(), self.host_files());
        for node in 0..self.machines.len() {
            self.disk_of(NodeId::new(node)).forget_mappings();
        }
        Prepared { disks: self.machines.into_iter().map(|it| it.disk).collect(), now, host_files }
    }

    /// Call it before any process starts.
    pub fn restore(&mut self, prepared: &Prepared) {
        for (machine, disk) in self.machines.iter_mut().zip(&prepared.disks) {
            machine.disk = disk.clone();
        }
        self.timeline.origin = prepared.now;
        for path in &prepared.host_files {
            self.options.host.note_read(path.as_ref());
        }
    }

    pub(super) fn tell_of_healing(&mut self) {
        self.has_told_of_healing = true;
        for node in 0..self.machines.len() {
            let disk = self.disk_of(NodeId::new(node));
            if disk.is_laid_out() {
                disk.plant(HEALED_FILE, &[]);
            }
        }
    }
}
