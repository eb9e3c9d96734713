//! Bringing a link or a site back, by broadcasts that every site not marked down acknowledges.

use std::collections::BTreeMap;

use super::BROADCASTS;
use super::site::{Site, State};
use super::views::Views;
use super::wire::{Arc, Body, News, Ticks};

pub const TOPIC: &str = "broadcasts";

pub struct Broadcast {
    news: News,
    /// Each site that has acknowledged, with the recovering sites that it guards.
    acks: BTreeMap<usize, Vec<usize>>,
}

impl Broadcast {
    pub fn is_about(&self, other: usize) -> bool {
        matches!(self.news, News::LinkUp { neighbour, .. } | News::LinkSafe { neighbour, .. } if neighbour == other)
    }

    fn is_complete(&self, views: &Views) -> bool {
        let up = (0..views.sites.len()).filter(|&site| views.is_up(site));
        let guards = self.acks.iter().filter(|(guard, _)| views.is_up(**guard));
        up.chain(guards.flat_map(|(_, wards)| wards.iter().copied()))
            .all(|it| self.acks.contains_key(&it))
    }
}

impl Site {
    pub fn enter_pause(&mut self) {
        let now = self.tick();
        self.state = State::Pause;
        self.views = Views::new(&self.settings.neighbours(), now);
        self.views.is_testing = false;
        for other in self.neighbours(|_| true) {
            self.views.own.update((self.me, other), false, now);
        }
    }

    fn broadcast(&mut self, news: News) {
        let id = self.tick();
        self.node.sometimes(BROADCASTS, true);
        self.node.note(TOPIC, ());
        self.broadcasts.insert(id, Broadcast { news: news.clone(), acks: BTreeMap::new() });
        self.flood(Body::Broadcast(id, news));
    }

    pub fn resend_broadcasts(&mut self) {
        let open = self.broadcasts.iter().map(|(id, it)| Body::Broadcast(*id, it.news.clone()));
        open.collect::<Vec<_>>().into_iter().for_each(|body| self.flood(body));
    }

    pub fn on_broadcast(&mut self, origin: usize, stamp: Ticks, id: Ticks, news: News) {
        let mut down = Vec::new();
        match news {
            News::LinkUp { neighbour, time } => {
                self.views.others.update((neighbour, origin), true, time);
                down.extend(self.views.own.arcs(false).filter(|(arc, _)| arc.0 == self.me));
            }
            News::LinkSafe { neighbour, time, down } => {
                self.views.own.update((origin, neighbour), true, time);
                self.merge(&down);
            }
            News::SiteUp if stamp > self.views.sites[origin].1 => {
                self.views.sites[origin] = (true, self.clock);
            }
            // It will come again, with a stamp that is newer than the mark.
            News::SiteUp if !self.views.is_up(origin) => return,
            News::SiteUp => {}
        }
        if self.state != State::Crashed {
            let wards = self.neighbours(|link| link.is_ward);
            self.flood(Body::Ack { to: origin, id, down, wards });
        }
    }

    fn merge(&mut self, down: &[(Arc, Ticks)]) {
        down.iter().for_each(|&(arc, time)| self.views.own.update(arc, false, time));
        self.test_self();
    }

    pub fn on_ack(&mut self, from: usize, id: Ticks, down: &[(Arc, Ticks)], wards: Vec<usize>) {
        if let Some(broadcast) = self.broadcasts.get_mut(&id) {
            broadcast.acks.insert(from, wards);
            self.merge(down);
        }
    }

    pub fn continue_recovery(&mut self) {
        for neighbour in self.neighbours(|link| link.is_news) {
            let link = self.links.entry(neighbour).or_default();
            // An earlier time would lose against this site's own last report of the break.
            let time = link.latest;
            link.is_news = time <= self.views.own.time((self.me, neighbour));
            if link.is_news {
                self.ask_time(neighbour);
            } else {
                self.broadcast(News::LinkUp { neighbour, time });
            }
        }
        let complete = self.broadcasts.extract_if(.., |_, it| it.is_complete(&self.views));
        for (_, Broadcast { news, acks }) in complete.collect::<Vec<_>>() {
            match news {
                _ if self.state == State::Crashed => {}
                News::LinkUp { neighbour, time } => {
                    let Views { own, sites, .. } = &mut self.views;
                    let silent = own.arcs(true).filter(|(arc, _)| !acks.contains_key(&arc.0));
                    for (arc, _) in silent.collect::<Vec<_>>() {
                        own.update(arc, false, sites[arc.0].1);
                    }
                    let down = own.arcs(false).collect();
                    self.broadcast(News::LinkSafe { neighbour, time, down });
                }
                News::LinkSafe { .. } => {}
                News::SiteUp => {
                    self.tick();
                    self.state = State::Operational;
                }
            }
        }
        let is_linked =
            self.broadcasts.is_empty() && self.neighbours(|link| link.is_news).is_empty();
        if self.state == State::Pause && !self.views.is_testing && is_linked {
            self.views.is_testing = true;
            self.test_self();
            if self.state == State::Pause {
                self.broadcast(News::SiteUp);
            }
        }
    }
}
