//! When each rule acts: at its times, or after the steps that it waits for.

use std::sync::Arc;

use super::{Cue, Director, Point, Progress, RATE};
use crate::nemesis::keyword::{NAMES, Step};
use crate::nemesis::patterns::Matched;
use crate::nemesis::placement::Site;
use crate::nemesis::plan::Rule;
use crate::nemesis::schedule::{Injection, Moment};
use crate::nemesis::shorthand::Trigger;
use crate::nemesis::swarm::{Aim, Mode, Style};
use crate::random::{Choices, Key};
use crate::{NodeId, Time};

const AT: Key = Key::named("at");
const BRANCH: Key = Key::named("branch");
const CORE: Key = Key::named("swarm core");
const EVERY: Key = Key::named("every");
/// A file is made, moved or removed. What a program keeps on disk is often not whole just then.
const CHANGE_OF_NAME: (Step, Key) = (Step::Write, Key::named(NAMES));

/// When to [`fire`](Director::fire) what: a rule's index, or past the rules a branch's.
type Calls = Vec<(Time, usize)>;

impl Director {
    pub fn first_firings(&mut self) -> Calls {
        let plan = Arc::clone(&self.plan);
        let mut calls = Vec::new();
        if self.variation.mode == Mode::Census {
            for rule in (0..plan.rules.len()).filter(|&rule| plan.rules[rule].aims_by_share()) {
                self.arm(rule);
            }
            return calls;
        }
        for (index, rule) in plan.rules.iter().enumerate().filter(|(_, rule)| !rule.is_exact) {
            self.progress[index].style = self.style_of(index, rule);
            let is_sparse = matches!(self.variation.mode, Mode::Sparse(_));
            let at = match (rule.fault.at, rule.fault.every) {
                // With a cap on faults, only the first would ever come.
                (_, Some(_)) if is_sparse => Some(self.any_time(rule)),
                (None, None)
                    if is_sparse && rule.fault.rate.is_some() && rule.fault.lasts.is_none() =>
                {
                    Some(self.any_time(rule))
                }
                (Some(at), _) => Some(Time::from_nanos(
                    self.draw(at, rule.key.and(AT)) / self.progress[index].style.pace,
                )),
                (None, Some(_)) => self.next_round(index, Time::ZERO),
                (None, None) => Some(Time::ZERO),
            };
            self.call(index, at, &mut calls);
        }
        let branches = self.variation.branches.iter().enumerate();
        calls.extend(branches.map(|(branch, (time, _))| (*time, plan.rules.len() + branch)));
        calls
    }

    fn style_of(&self, index: usize, rule: &Rule) -> Style {
        match self.variation.mode {
            Mode::AsWritten | Mode::Census => Style::AS_WRITTEN,
            Mode::Swarm => Style::swarm(&rule.fault, rule.key, &self.choices, Mode::Swarm),
            Mode::Watchful => {
                let style = Style::watchful(&rule.fault, rule.key, &self.choices);
                // With few rules, many runs would otherwise have no fault at all.
                let is_core = self.drawn_rule(CORE) == Some(index);
                Style { is_on: style.is_on || is_core, ..style }
            }
            Mode::Sparse(faults) => {
                let rules = self.plan.rules.len() as u64;
                let is_chosen = |fault| {
                    self.choices.below(Key::named("sparse").with(fault), rules) == index as u64
                };
                Style { is_on: (0..faults).any(is_chosen), ..Style::AS_WRITTEN }
            }
        }
    }

    /// One of the rules that are left to chance.
    fn drawn_rule(&self, key: Key) -> Option<usize> {
        let varied = &self.plan.left_to_chance;
        varied.get(self.choices.below(key, varied.len().max(1) as u64) as usize).copied()
    }

    fn call(&mut self, index: usize, at: Option<Time>, calls: &mut Calls) {
        let at = at.filter(|_| self.progress[index].style.is_on);
        self.progress[index].due = at;
        if let Some(at) = at {
            self.heal_at = self.heal_at.max(at);
            calls.push((at, index));
        }
    }

    /// The time of a rule or a branch has come. Gives what to inject, and what to fire later.
    pub fn fire(&mut self, index: usize, now: Time) -> (Vec<Injection>, Calls) {
        let (injections, calls) = self.take_time(index, now);
        for injection in &injections {
            self.note_cue(|| Cue::Injected(injection.clone()));
        }
        (injections, calls)
    }

    fn take_time(&mut self, index: usize, now: Time) -> (Vec<Injection>, Calls) {
        let plan = Arc::clone(&self.plan);
        let (mut injections, mut calls) = (Vec::new(), Vec::new());
        let Some(rule) = plan.rules.get(index) else {
            return (
                injections,
                self.branch(self.variation.branches[index - plan.rules.len()].1, now),
            );
        };
        if let Some(injections) = self.spring(index, now) {
            return (injections, calls);
        }
        let progress = &mut self.progress[index];
        if progress.due.is_none_or(|due| due > now) {
            return (injections, calls);
        }
        progress.rounds += 1;
        let Progress { rounds, style, .. } = *progress;
        if rule.cue.is_some() && style.aim != Some(Aim::BeforeArrival) {
            self.arm(index);
        } else if rule.fault.acts_on_messages() || self.is_lucky(rule, rule.key.with(rounds)) {
            match style.aim {
                Some(Aim::After(..)) => self.arm(index),
                Some(Aim::BeforeArrival) => self.lurk(index),
                None => self.act(index, now, Moment::At(now), &mut injections),
            }
        }
        self.call(index, self.next_round(index, now), &mut calls);
        (injections, calls)
    }

    /// Draws the rest of the run's faults from another seed, and starts with one at once.
    fn branch(&mut self, seed: u64, now: Time) -> Calls {
        let plan = Arc::clone(&self.plan);
        self.choices = Choices::new(seed);
        let (varied, first) = (&plan.left_to_chance, self.drawn_rule(BRANCH));
        // Most branches keep most of the swarm that got here.
        let restyled_eighths = 1 << self.choices.below(BRANCH.with(1), 3);
        self.lurking.clear();
        self.openings.retain(|opening| !varied.contains(&opening.rule));
        let mut calls = Vec::new();
        for &index in varied {
            let rule = &plan.rules[index];
            if self.choices.below(rule.key.and(BRANCH), 8) < restyled_eighths {
                self.progress[index].style = self.style_of(index, rule);
            }
            self.progress[index].is_armed = false;
            self.progress[index].style.is_on |= first == Some(index);
            let is_standing = rule.fault.acts_on_messages() && rule.fault.lasts.is_none();
            let at = if first == Some(index) || is_standing {
                Some(now)
            } else {
                self.next_round(index, now).map(|next| {
                    Time::from_nanos(self.choices.between(
                        rule.key.and(AT),
                        now.as_nanos(),
                        next.as_nanos(),
                    ))
                })
            };
            self.call(index, at, &mut calls);
        }
        calls
    }

    /// A rule that is to fire faster than it was written to also repeats, unless it lasts until healing.
    fn next_round(&self, index: usize, now: Time) -> Option<Time> {
        let (rule, Progress { rounds, style, .. }) =
            (&self.plan.rules[index], self.progress[index]);
        let key = rule.key.and(EVERY).with(rounds);
        let interval = match rule.fault.every {
            Some(every) => self.draw(every, key),
            None if style.pace > 1 && rule.fault.lasts.is_some() => {
                self.choices.between(key, 0, self.plan.window_nanos.saturating_mul(2))
            }
            None => return None,
        };
        let next = now.plus((interval / style.pace).max(1));
        (next.as_nanos() < self.plan.window_nanos).then_some(next)
    }

    fn any_time(&self, rule: &Rule) -> Time {
        // Early times are likelier, since a short protocol is over before most of the window.
        let span = self.plan.window_nanos >> self.choices.below(rule.key.and(EVERY), 4);
        Time::from_nanos(self.choices.below(rule.key.and(AT), span as u64) as i64)
    }

    fn is_lucky(&self, rule: &Rule, key: Key) -> bool {
        rule.fault
            .rate
            .is_none_or(|rate| self.choices.chance(key.and(RATE), self.draw_rate(rate, rule.key)))
    }

    fn arm(&mut self, index: usize) {
        let progress = &mut self.progress[index];
        (progress.is_armed, progress.steps_seen, progress.following) = (true, 0, None);
        if let Err(position) = self.armed.binary_search(&index) {
            self.armed.insert(position, index);
        }
    }

    /// A traced run counts every step, since a stored fault names its step by its number.
    #[inline]
    pub fn watches_steps(&self) -> bool {
        let counts_all = self.schedule.is_some() || self.habits.is_some() || self.cues.is_some();
        !self.is_healed && (!self.armed.is_empty() || counts_all)
    }

    #[inline]
    pub fn watches_output(&self) -> bool {
        self.plan.watches_output && self.watches_steps()
    }

    /// A node has taken a step. Gives what to inject before its next one.
    pub fn reach(&mut self, point: Point, now: Time) -> Vec<Injection> {
        self.note_standings();
        let sort = |pattern: Matched| (point.node, point.step, pattern.key(point.key));
        if self.schedule.is_some() {
            for pattern in point.matched.each() {
                self.points_seen.entry(sort(pattern)).or_default().beat(now);
            }
        }
        let rhythm = |director: &Director, pattern| {
            director.points_seen.get(&sort(pattern)).copied().unwrap_or_default()
        };
        // Output is seen only by the rules that ask for it, so that those move no other fault.
        let is_line = point.step == Step::Print;
        let mut injections = Vec::new();
        let (mut position, is_unusual) = (0, !is_line && self.is_unusual(point, now));
        while let Some(&index) = self.armed.get(position) {
            let rule = &self.plan.rules[index];
            let pattern = rule.cue.as_ref().map_or(Matched::NONE, |cue| cue.pattern);
            if self.progress[index].is_armed
                && point.matched.includes(pattern)
                && (!is_line || rule.fault.on.as_ref().is_some_and(Trigger::reads_contents))
                && self.is_set_off(index, point, is_unusual, now)
            {
                self.act(index, now, Moment::After(point, rhythm(self, pattern)), &mut injections);
            }
            if self.progress[index].is_armed {
                position += 1
            } else {
                self.armed.remove(position);
            }
        }
        if !is_line && self.schedule.is_some() {
            self.offer(Site::Step(point), rhythm(self, Matched::NONE).count, now);
        }
        self.note_cue(|| Cue::Step(point, injections.clone()));
        injections
    }

    /// A node that does what it has not done for a while has likely changed its state.
    fn is_unusual(&mut self, point: Point, now: Time) -> bool {
        const WHILES_A_WINDOW: i64 = 16;
        self.habits.take_if(|_| point.step == Step::Enter);
        let Some(habits) = &mut self.habits else { return false };
        let before = habits.insert((point.node, point.step, point.kind), now);
        before.is_none_or(|before| now > before.plus(self.plan.window_nanos / WHILES_A_WINDOW))
    }

    fn has_changed_names(&self, node: NodeId) -> bool {
        let (step, kind) = CHANGE_OF_NAME;
        self.habits.as_ref().is_some_and(|habits| habits.contains_key(&(node, step, kind)))
    }

    fn is_set_off(&mut self, index: usize, point: Point, is_unusual: bool, now: Time) -> bool {
        let rule = &self.plan.rules[index];
        let is_in_window = now.as_nanos() < self.plan.window_nanos;
        if let Some(Aim::After(step, later)) = self.progress[index].style.aim {
            let style = self.progress[index].style;
            let kind = if self.variation.mode == Mode::Watchful { point.kind } else { point.key };
            let is_aimed_at = if style.is_for_names && self.has_changed_names(point.node) {
                (point.step, point.kind) == CHANGE_OF_NAME
            } else {
                (step == point.step || (is_unusual && step != Step::Send)) && style.is_about(kind)
            };
            let is_found = is_aimed_at
                && !self.passes_over(style, point.node)
                && (point.has_unsynced || !style.is_for_unsynced);
            let progress = &mut self.progress[index];
            progress.following = match progress.following {
                None if is_found && rule.target.admits(point.node, &self.standings) => {
                    Some((point.node, later))
                }
                Some((node, left)) if node == point.node => Some((node, left - 1)),
                _ => return false,
            };
            progress.is_armed = progress.following.is_some_and(|(_, left)| left > 0);
            return !progress.is_armed && is_in_window;
        }
        let Some(cue) = &rule.cue else { return false };
        let is_match = cue.step.is_none_or(|step| step == point.step)
            && cue.name.is_none_or(|name| name == point.key)
            && cue.nodes.as_ref().unwrap_or(&rule.target).admits(point.node, &self.standings);
        if !is_match {
            return false;
        }
        let progress = &mut self.progress[index];
        progress.steps_seen += 1;
        if self.variation.mode == Mode::Census {
            return false;
        }
        let Progress { rounds, steps_seen, .. } = *progress;
        let key = rule.key.with(rounds);
        if rule.fault.rate.is_some() && !rule.fault.acts_on_messages() {
            // Each firing may put healing off, so they must stop at the window's end.
            return is_in_window && self.is_lucky(rule, key.with(steps_seen));
        }
        let is_due = steps_seen == self.draw_nth(index, cue.nth, key);
        self.progress[index].is_armed = !is_due;
        is_due
    }
}
