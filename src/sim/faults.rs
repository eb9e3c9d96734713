//! Injecting and ending faults on nodes and links. Faults overlap: each undoes only itself.

use std::task::Waker;

use super::agenda::Action;
use super::clock::{Face, drifted};
use super::cluster::Crashes;
use super::data::Word;
use super::progress::Open;
use super::world::{Order, World, wake_all};
use crate::history::EventKind;
use crate::nemesis::{Duration, Effect, Injection, Matched, Point, Step, Unsynced};
use crate::random::Key;
use crate::{NodeId, Time};

pub(super) struct ActiveFault {
    pub injection: Injection,
    /// The record that a `corrupt` disk has damaged.
    pub damaged_record: Option<usize>,
    pub since: Time,
    pub until: Option<Time>,
    pub is_effective: bool,
    /// For a fault of a cluster's own: whether its command has been started, and when that ended. For a
    /// stall, the latter is when a thread came to it.
    pub is_taken: bool,
    pub carried_out: Option<Time>,
}

/// The faults in force at a node, as places in `World::faults`.
#[derive(Default)]
pub(super) struct NodeFaults {
    crashes: Vec<usize>,
    pub pauses: Vec<usize>,
    clocks: Vec<usize>,
    pub disks: Vec<usize>,
    pub throttles: Vec<usize>,
    /// Those that no thread has come to yet.
    pub stalls: Vec<usize>,
    /// Faults of the workload's own that the node has yet to take.
    pub orders: Vec<usize>,
    /// Tasks that wait for one of those to come or to end.
    pub takers: Vec<Waker>,
    /// Each `kill` and `stop` that keeps its program down, and those that are yet to be carried out.
    pub halts: Vec<usize>,
    pub halt_orders: Vec<usize>,
    /// Whether the history has it as down, though its machine is up.
    pub is_program_down: bool,
    /// A crash waits for the handler to end, so the node must start no other.
    pub is_crash_deferred: bool,
    /// Its program gave up on a disk error, and starts again once the disk works.
    awaits_disk: bool,
    /// Tasks that wait for a pause to end.
    pub held: Vec<Waker>,
}

impl World {
    pub(super) fn fire_rule(&mut self, rule: usize) {
        let (injections, again) = self.director.fire(rule, self.now);
        for (time, rule) in again {
            self.agenda.push(time, Action::Fire(rule));
        }
        for injection in injections {
            self.inject(injection);
        }
    }

    /// A message is on its way, and a search may want a fault to get there just before it.
    #[inline]
    pub(super) fn foresee(&mut self, to: NodeId, kind: Key, arrival: Time) {
        if let Some((time, rule)) = self.director.foresee(to, kind, arrival, self.now) {
            self.agenda.push(time, Action::Fire(rule));
        }
    }

    /// A fault point: the node has just taken this step.
    #[inline]
    pub(super) fn reach(&mut self, node: NodeId, step: Step, word: Word) {
        self.reach_as(node, step, word, (word.key, Matched::NONE));
    }

    /// `kind` tells more than a name such as `Data` does. Searches go by it, and scripts by the name.
    #[inline]
    pub(super) fn reach_as(
        &mut self,
        node: NodeId,
        step: Step,
        word: Word,
        (kind, matched): (Key, Matched),
    ) {
        if self.coverage.is_some() && step != Step::Print {
            self.cover_step(node, step, kind);
        }
        if self.director.watches_steps() {
            let has_unsynced = self.nodes[node.index()].disk.has_unsynced();
            let point =
                Point { node, step, name: word.text, key: word.key, kind, has_unsynced, matched };
            for injection in self.director.reach(point, self.now) {
                self.inject(injection);
            }
        }
    }

    /// Traces the faults at these places in the schedule.
    pub(super) fn trace_faults(&mut self, node: Option<NodeId>, indices: std::ops::Range<usize>) {
        for index in indices {
            if let Some(fault) = self.director.written().get(index) {
                let (kind, text) = (fault.label().to_owned().into(), fault.to_string());
                self.trace(node, || EventKind::Fault { index, kind, text });
            }
        }
    }

    fn inject(&mut self, injection: Injection) {
        let place = self.faults.len();
        let node = injection.effect.node();
        self.trace_faults(node, injection.index..injection.index + 1);
        self.faults.push(ActiveFault {
            injection,
            damaged_record: None,
            since: self.now,
            is_effective: false,
            until: None,
            is_taken: false,
            carried_out: None,
        });
        match self.faults[place].injection.effect {
            Effect::Crash { node, .. } if self.settings.crashes == Crashes::Step => {
                self.nodes[node.index()].faults.is_crash_deferred = true;
                self.deferred_crashes.push(place);
                return;
            }
            Effect::Crash { .. } => self.land_crash(place),
            Effect::Pause { node } => {
                if !self.nodes[node.index()].is_paused() {
                    self.record(Some(node), EventKind::Pause);
                }
                self.nodes[node.index()].faults.pauses.push(place);
            }
            Effect::Halt { node, .. } => self.order_halt(node, place),
            Effect::Partition(_) => self.network.cuts.push(place),
            Effect::Reset(_) => {
                self.network.new_resets.push(place);
                match self.faults[place].injection.duration {
                    Duration::UntilHealed => self.faults[place].until = Some(self.now),
                    _ => self.network.resets.push(place),
                }
            }
            Effect::Clock { node, .. } => {
                self.nodes[node.index()].faults.clocks.push(place);
                self.reset_clock(node);
            }
            Effect::Disk { node, .. } => self.nodes[node.index()].faults.disks.push(place),
            Effect::Throttle { node, .. } => self.nodes[node.index()].faults.throttles.push(place),
            Effect::Stall { node, .. } => {
                self.nodes[node.index()].faults.stalls.push(place);
                self.stall_changes += 1;
            }
            Effect::Own { node, .. } => {
                let faults = &mut self.nodes[node.index()].faults;
                faults.orders.push(place);
                wake_all(&mut faults.takers);
            }
        }
        self.schedule_end(place);
    }

    fn schedule_end(&mut self, place: usize) {
        if let Duration::Nanos(nanos) = self.faults[place].injection.duration {
            let end = self.now.plus(nanos);
            self.agenda.push(end, Action::EndFault(place));
            self.director.heal_at = self.director.heal_at.max(end);
        }
    }

    /// No task can run. Crashes that waited for a handler's end land, unless it awaits a sync.
    pub(super) fn land_deferred_crashes(&mut self) {
        for place in std::mem::take(&mut self.deferred_crashes) {
            let Some(node) = self.faults[place].injection.effect.node() else { continue };
            if self.nodes[node.index()].disk.syncs_awaited > 0 {
                self.deferred_crashes.push(place);
            } else {
                self.land_crash(place);
                self.schedule_end(place);
            }
        }
    }

    fn land_crash(&mut self, place: usize) {
        let Effect::Crash { node, unsynced } = self.faults[place].injection.effect else { return };
        let state = &mut self.nodes[node.index()];
        state.faults.crashes.push(place);
        state.faults.is_crash_deferred = false;
        if state.is_up {
            self.mark_effective(place);
            self.take_down(node, unsynced);
        }
    }

    /// The node's program returned a disk error, as a real process would exit.
    pub(super) fn exit_on_disk_error(&mut self, node: NodeId) {
        self.take_down(node, None);
        self.nodes[node.index()].faults.awaits_disk = true;
        self.restart_if_able(node);
    }

    fn take_down(&mut self, node: NodeId, unsynced: Option<Unsynced>) {
        let records_lost = self.crash_disk(node, unsynced);
        self.record(Some(node), EventKind::Crash { records_lost });
        self.cancel_timers(node);
        self.crash_network(node);
        let state = &mut self.nodes[node.index()];
        (state.is_up, state.is_started, state.open) = (false, false, Open::default());
        state.incarnation += 1;
        state.faults.held.clear();
        state.faults.takers.clear();
        state.faults.halt_orders.clear();
        state.faults.is_program_down = false;
        self.forget_views(node);
        let standing = &mut self.director.standings[node.index()];
        (standing.is_down, standing.tags) = (true, 0);
        self.orders.push_back(Order::Kill(node));
    }

    fn restart_if_able(&mut self, node: NodeId) {
        let state = &self.nodes[node.index()];
        if state.is_up
            || !state.faults.crashes.is_empty()
            || !state.faults.halts.is_empty()
            || (state.faults.awaits_disk && self.is_disk_failing(node))
        {
            return;
        }
        let state = &mut self.nodes[node.index()];
        (state.is_up, state.faults.awaits_disk) = (true, false);
        self.director.standings[node.index()].is_down = state.faults.is_crash_deferred;
        self.record(Some(node), EventKind::Start);
        self.cover_restart(node);
        self.orders.push_back(Order::Restart(node));
        self.retry_connections();
    }

    pub(super) fn end_fault(&mut self, place: usize) {
        if self.faults[place].until.is_some() {
            return;
        }
        self.faults[place].until = Some(self.now);
        let Injection { index, ref effect, .. } = self.faults[place].injection;
        let (node, is_clock) = (effect.node(), matches!(effect, Effect::Clock { .. }));
        let is_own = matches!(effect, Effect::Own { .. });
        // Most faults of a workload's own are over in a moment, and have no end worth telling.
        let is_stall = matches!(effect, Effect::Stall { .. });
        self.stall_changes += u64::from(is_stall);
        if !is_stall && (!is_own || self.faults[place].injection.duration != Duration::UntilHealed)
        {
            self.trace(node, || EventKind::Repair(index));
        }
        let Some(node) = node else {
            self.network.cuts.retain(|&other| other != place);
            self.network.resets.retain(|&other| other != place);
            return self.retry_connections();
        };
        let state = &mut self.nodes[node.index()];
        let was_paused = state.is_paused();
        let NodeFaults {
            crashes,
            pauses,
            clocks,
            disks,
            throttles,
            stalls,
            orders,
            halts,
            takers,
            ..
        } = &mut state.faults;
        for list in [crashes, pauses, clocks, disks, throttles, stalls, orders, halts] {
            list.retain(|&other| other != place);
        }
        if is_own {
            wake_all(takers);
        }
        if was_paused && !state.is_paused() {
            wake_all(&mut state.faults.held);
            self.record(Some(node), EventKind::Resume);
            self.release_held_sends(node);
        }
        if is_clock {
            self.reset_clock(node);
        }
        if let Effect::Halt { .. } = self.faults[place].injection.effect {
            self.end_halt(node);
        }
        self.restart_if_able(node);
    }

    pub(super) fn heal_if_due(&mut self) {
        if self.director.heal_at > self.now {
            return self.agenda.push(self.director.heal_at, Action::Heal);
        }
        self.director.heal();
        self.is_healed = true;
        self.quiet_from = self.quiet_from.max(self.now);
        self.record(None, EventKind::Heal);
        // A crash that still waits for its handler has missed its time, unless it is for good.
        for place in std::mem::take(&mut self.deferred_crashes) {
            let Injection { duration, ref effect, .. } = self.faults[place].injection;
            match effect.node() {
                Some(node) if duration != Duration::Forever => {
                    let state = &mut self.nodes[node.index()];
                    state.faults.is_crash_deferred = false;
                    state.mail.wake_receivers();
                }
                _ => self.deferred_crashes.push(place),
            }
        }
        for place in 0..self.faults.len() {
            if self.faults[place].injection.duration != Duration::Forever {
                self.end_fault(place);
            }
        }
        wake_all(&mut self.awaiting_heal);
    }

    /// Ending a clock fault takes back its error, as a time service would.
    fn reset_clock(&mut self, node: NodeId) {
        let state = &mut self.nodes[node.index()];
        let (mut error_nanos, mut total_drift) = (0_i64, 0);
        for fault in state.faults.clocks.iter().map(|&place| &self.faults[place]) {
            if let Effect::Clock { offset_nanos, drift_ppm, .. } = fault.injection.effect {
                let drifted = drifted(self.now.as_nanos() - fault.since.as_nanos(), drift_ppm);
                error_nanos = error_nanos.saturating_add(offset_nanos).saturating_add(drifted);
                total_drift += drift_ppm;
            }
        }
        state.clock.adjust(self.now, error_nanos, total_drift);
        let drift_ppm = state.clock.drift_ppm();
        self.clock_changes += 1;
        self.record(Some(node), EventKind::Clock { error_nanos, drift_ppm });
        self.set_alarm(node);
    }

    /// The node read this face of its clock, or a timer on it fired.
    pub(super) fn touch_clock(&mut self, node: NodeId, face: Face) {
        for position in 0..self.nodes[node.index()].faults.clocks.len() {
            let place = self.nodes[node.index()].faults.clocks[position];
            if let Effect::Clock { offset_nanos, drift_ppm, .. } =
                self.faults[place].injection.effect
                && (drift_ppm != 0 || (offset_nanos != 0 && face == Face::Wall))
            {
                self.mark_effective(place);
            }
        }
    }

    /// A pause has kept the node from doing something.
    pub(super) fn touch_pauses(&mut self, node: NodeId) {
        for position in 0..self.nodes[node.index()].faults.pauses.len() {
            self.mark_effective(self.nodes[node.index()].faults.pauses[position]);
        }
    }

    /// Parks a task of a paused node.
    pub(super) fn hold(&mut self, node: NodeId, waker: &Waker) {
        self.touch_pauses(node);
        super::world::enlist(&mut self.nodes[node.index()].faults.held, waker);
    }

    pub(super) fn mark_effective(&mut self, place: usize) {
        let fault = &mut self.faults[place];
        if !std::mem::replace(&mut fault.is_effective, true) {
            self.director.took_effect(fault.injection.rule, fault.injection.index);
            if let Effect::Disk { node, .. } = fault.injection.effect {
                self.breach(node, "its disk is faulty");
            }
        }
    }
}
