//! One copy of the file, on its way from cold to primary.

use super::calls::{Caller, Reply, Request};
use super::primary::Primary;
use super::queue::{Heat, Queue};
use super::service::MANUAL_NOTE;
use super::versions::{CONTENT, WARM_READ};
use super::{COPIES_OF_HOT, FileSettings, MANUAL};
use crate::status::site::Site;
use crate::status::spans::Span;
use crate::status::wire::Ticks;

/// How long a copy holds its write lock before it asks what became of the update.
const BEATS_UNTIL_INQUIRY: u64 = 2;

pub struct Replica {
    /// The queue may be ahead of this: a copy reports that it is hot before its handshake.
    pub heat: Heat,
    pub queue: Queue,
    pub updates: Vec<Ticks>,
    /// How many of them are known to have reached every copy.
    pub listed: usize,
    /// The lists that a cold copy has buffered.
    lists: Vec<(usize, Vec<Ticks>)>,
    /// The update that holds the write lock, and for how many beats it has.
    pub prepared: Option<(Ticks, u64)>,
    /// The primary that holds a read lock for this copy, and its version.
    joining: Option<(usize, usize)>,
    pub primary: Primary,
}

impl Replica {
    fn new(heat: Heat, queue: Queue) -> Replica {
        Replica {
            heat,
            queue,
            updates: Vec::new(),
            listed: 0,
            lists: Vec::new(),
            prepared: None,
            joining: None,
            primary: Primary::default(),
        }
    }

    /// As a run begins. The source has no cold start.
    pub fn first(site: usize, settings: &FileSettings) -> Replica {
        let heat = |site| match site {
            0 => Heat::Primary,
            _ if site < settings.hot => Heat::Hot,
            _ => Heat::Warm,
        };
        let mut queue = Queue::empty(settings.copies);
        for site in 0..settings.copies {
            queue.update(site, 0, heat(site));
        }
        Replica::new(heat(site), queue)
    }
}

impl Site {
    pub(super) fn heat(&self) -> Option<Heat> {
        Some(self.running_file()?.replica.as_ref()?.heat)
    }

    pub(super) fn replica(&mut self) -> &mut Replica {
        self.file().replica.as_mut().expect("only a site with a copy gets this far")
    }

    pub fn file_spans(&self) -> &'static [Span] {
        match self.heat() {
            Some(Heat::Primary) => &[Span::Primary, Span::Current],
            Some(Heat::Hot) => &[Span::Current],
            _ => &[],
        }
    }

    /// A watch on a site that is already marked down returns at once.
    pub(super) fn start_cold(&mut self) {
        let (now, copies) = (self.tick(), self.file().settings.copies);
        let mut queue = Queue::empty(copies);
        for site in (0..copies).filter(|&site| !self.views.is_up(site)) {
            queue.update(site, now, Heat::Dead);
        }
        queue.update(self.me, now, Heat::Cold);
        self.file().replica = Some(Replica::new(Heat::Cold, queue));
        self.announce(Heat::Cold);
    }

    pub(super) fn call_copies(&mut self, request: &Request) {
        let me = self.me;
        for site in (0..self.file().settings.copies).filter(|&site| site != me) {
            self.call(site, request.clone());
        }
    }

    fn announce(&mut self, heat: Heat) {
        let (me, queue) = (self.me, &mut self.replica().queue);
        let time = queue.entry(me).0;
        queue.update(me, time, heat);
        self.call_copies(&Request::Status(time, heat));
    }

    fn turn(&mut self, heat: Heat) {
        self.replica().heat = heat;
        self.announce(heat);
    }

    fn place(&mut self) -> Option<usize> {
        let me = self.me;
        self.replica().queue.place(me)
    }

    /// Takes the steps that wait for no beat.
    pub(super) fn continue_replica(&mut self) {
        match self.heat() {
            Some(Heat::Warm) => self.continue_joining(),
            Some(Heat::Hot) if self.place() == Some(0) => self.turn(Heat::Primary),
            Some(Heat::Primary) => self.continue_primary(),
            _ => {}
        }
    }

    /// Once it has caught up, a copy tells all the others that it is hot, and then shakes hands.
    fn continue_joining(&mut self) {
        let (me, replica) = (self.me, self.replica());
        let Some((primary, version)) = replica.joining else { return };
        if replica.queue.entry(primary).1 != Heat::Primary {
            replica.joining = None;
        } else if replica.updates.len() >= version {
            if replica.queue.entry(me).1 != Heat::Hot {
                self.announce(Heat::Hot);
            }
            if !self.file().calls.awaits(|it| matches!(it, Request::Status(..))) {
                self.replica().joining = None;
                self.call(primary, Request::Handshake);
            }
        }
    }

    pub(super) fn replica_beat(&mut self, beats: u64) {
        let Some(heat) = self.heat() else { return };
        self.read(heat);
        match (heat, self.place()) {
            (Heat::Cold | Heat::Warm, Some(0)) => {
                self.node.sometimes(MANUAL, true);
                self.node.note(MANUAL_NOTE, ());
            }
            (Heat::Cold, Some(_)) => self.fetch(),
            (Heat::Warm, Some(place)) if place < self.file().settings.hot => self.ask_version(),
            (Heat::Primary, _) => self.primary_beat(beats),
            _ => {}
        }
        let coordinator = self.settings.sites - 1;
        let is_inquiring = self.file().calls.awaits(|it| matches!(it, Request::Inquire(_)));
        if let Some((id, waited)) = &mut self.replica().prepared {
            *waited += 1;
            if *waited >= BEATS_UNTIL_INQUIRY && !is_inquiring {
                let inquiry = Request::Inquire(*id);
                self.call(coordinator, inquiry);
            }
        }
    }

    /// From a warm copy if there is one, which spares the hot ones.
    fn fetch(&mut self) {
        let is_fetching = self.file().calls.awaits(|it| matches!(it, Request::Fetch(_)));
        let Replica { queue, lists, .. } = self.replica();
        let source =
            [Heat::Warm, Heat::Hot, Heat::Primary].iter().find_map(|&it| queue.sites(it).next());
        if let (Some(source), Some(&(needed, _)), false) = (source, lists.first(), is_fetching) {
            self.call(source, Request::Fetch(needed));
        }
    }

    fn ask_version(&mut self) {
        let is_asking =
            self.file().calls.awaits(|it| matches!(it, Request::Version | Request::Handshake));
        let Replica { queue, joining, .. } = self.replica();
        let primary = queue.sites(Heat::Primary).next();
        if let Some(primary) = primary.filter(|_| joining.is_none() && !is_asking) {
            self.call(primary, Request::Version);
        }
    }

    fn read(&mut self, heat: Heat) {
        let (node, judges_warm) = (self.node.clone(), self.file().settings.judge_warm_reads);
        let Replica { updates, prepared, .. } = self.replica();
        if heat == Heat::Warm {
            node.note(WARM_READ, updates.len() as u64);
        }
        let is_current = matches!(heat, Heat::Hot | Heat::Primary) && prepared.is_none();
        if is_current || heat == Heat::Warm && judges_warm {
            node.invoke("read", ()).ok(updates.last().copied());
        }
    }

    /// Adds those of the updates after version `from` that the copy lacks.
    fn extend(&mut self, from: usize, updates: &[Ticks]) {
        let (node, own) = (self.node.clone(), &mut self.replica().updates);
        for &update in updates.iter().skip(own.len().checked_sub(from).unwrap_or(usize::MAX)) {
            own.push(update);
            node.note(CONTENT, (own.len() as u64, update));
        }
    }

    fn conclude(&mut self, id: Ticks, commits: bool) {
        let replica = self.replica();
        if replica.prepared.take_if(|(held, _)| *held == id).is_some() {
            let version = replica.updates.len();
            self.extend(version, commits.then_some(id).as_slice());
        }
    }

    /// With `None`, the return comes later.
    pub(super) fn serve_copy(&mut self, caller: Caller, request: Request) -> Option<Reply> {
        let Some(heat) = self.heat() else { return Some(Reply::Inactive) };
        let (me, node, replica) = (self.me, self.node.clone(), self.replica());
        Some(match (request, heat) {
            (Request::Status(time, theirs), _) => {
                replica.queue.update(caller.site, time, theirs);
                let (time, heat) = replica.queue.entry(me);
                Reply::Status(time, heat)
            }
            (Request::List(first, updates), _) => {
                // A primary ends one list before it begins the next.
                replica.listed = replica.listed.max(first);
                match heat {
                    Heat::Cold => replica.lists.push((first, updates)),
                    Heat::Warm => self.extend(first, &updates),
                    _ => {}
                }
                Reply::Done
            }
            (Request::WhoIsPrimary, _) => {
                replica.queue.sites(Heat::Primary).next().map_or(Reply::Refused, Reply::Primary)
            }
            (_, Heat::Cold) => Reply::Inactive,
            (Request::Fetch(needed), _) if replica.updates.len() < needed => Reply::Refused,
            (Request::Fetch(_), _) => {
                node.count(COPIES_OF_HOT, u64::from(heat != Heat::Warm));
                Reply::Copy(replica.updates.clone())
            }
            (_, Heat::Warm) => Reply::Inactive,
            (Request::Decision(id, commits), _) => {
                self.conclude(id, commits);
                Reply::Done
            }
            (Request::Prepare(id), _) if replica.prepared.is_some_and(|(held, _)| held != id) => {
                Reply::Refused
            }
            (Request::Prepare(id), Heat::Hot) => {
                replica.prepared = Some((id, 0));
                Reply::Ready(None)
            }
            (request, Heat::Primary) => return self.serve_as_primary(caller, &request),
            _ => Reply::Inactive,
        })
    }

    /// A call that fails is made again at a later beat, if it is still needed.
    pub(super) fn on_copy_return(&mut self, from: usize, request: &Request, reply: Reply) {
        match (request, reply) {
            (_, Reply::Status(time, heat)) => self.replica().queue.update(from, time, heat),
            (_, Reply::Copy(updates)) => {
                self.extend(0, &updates);
                for (first, updates) in std::mem::take(&mut self.replica().lists) {
                    self.extend(first, &updates);
                }
                self.turn(Heat::Warm);
            }
            (_, Reply::Version(version)) => self.replica().joining = Some((from, version)),
            (Request::Handshake, Reply::Done) => self.replica().heat = Heat::Hot,
            (Request::Inquire(id), Reply::Outcome(commits)) => self.conclude(*id, commits),
            _ => {}
        }
    }
}
