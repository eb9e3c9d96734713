//! What a node shows of its state: to be compared with the others', or to be read in a report.

use serde::Serialize;

use super::Node;
use crate::history::{EventKind, Value, capture};
use crate::random::Key;
use crate::sim::data::Data;
use crate::sim::world::World;

/// In items, of which eight bytes of text make one.
const PUBLISHED_MAX: usize = 1_000;

fn digest(value: &Value) -> Key {
    let mut digest = Key::default();
    std::hash::Hash::hash(value, &mut digest);
    digest
}

/// # State
impl<M: Data> Node<M> {
    /// Gives this node's view of something on which all must agree in the end, such as the members or
    /// the contents of a replica. Call it at the start, and whenever the view may have changed.
    ///
    /// A map's entries may come in any order, but a list's or a `HashSet`'s may not.
    ///
    /// # Panics
    /// If the workload did not [declare](crate::Cluster::converges) it, or the view cannot be serialised.
    #[track_caller]
    pub fn converge(&self, name: &'static str, view: &(impl Serialize + ?Sized)) {
        match capture(view, self.roster(), usize::MAX) {
            Ok(view) => self.give_view(name, Some(view)),
            Err(cause) => panic!("the view of `{name}` cannot be serialised: {cause}"),
        }
    }

    /// Says that this node need not [converge](Node::converge), as when it has left the cluster.
    ///
    /// # Panics
    /// If the workload did not [declare](crate::Cluster::converges) the name.
    #[track_caller]
    pub fn abstain(&self, name: &'static str) {
        self.give_view(name, None);
    }

    #[track_caller]
    fn give_view(&self, name: &'static str, view: Option<Value>) {
        let index = self.handle.step().settings.views.iter().position(|known| *known == name);
        let Some(index) = index else {
            panic!("declare this view with `cluster.converges({name:?})`");
        };
        let (given, node) = (Given::Said(view.as_ref().map(digest)), self.id());
        let group = self.group();
        self.handle.act(|world| {
            let views = &mut world.views[index];
            if views[node.index()] == Given::NotAsked {
                for peer in group {
                    views[peer.index()] = Given::Owed;
                }
            }
            if std::mem::replace(&mut views[node.index()], given) != given {
                world.record(Some(node), EventKind::View(name.into(), view));
            }
        });
    }

    /// Shows state in replays and reports, which have every node's at each event. Call it whenever the
    /// state may have changed: a sweep does not even look at it. A large value is cut, with a note.
    pub fn publish(&self, name: &'static str, state: &(impl Serialize + ?Sized)) {
        if self.handle.act(|world| world.recorder.is_traced) != Some(true) {
            return;
        }
        let (shared, node) = (&self.handle.shared, self.id());
        shared.observe(|| {
            let state = capture(state, self.roster(), PUBLISHED_MAX)
                .unwrap_or_else(|cause| format!("cannot be serialised: {cause}").into());
            let (mut world, digest) = (shared.world.borrow_mut(), digest(&state));
            let key = (node, self.handle.incarnation, name);
            if world.recorder.published.insert(key, digest) != Some(digest) {
                world.trace(Some(node), || EventKind::State(name.into(), state));
            }
        });
    }
}

/// A node's part in one view.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sim) enum Given {
    /// No node of its role has given one.
    NotAsked,
    Owed,
    /// `None` if it abstains.
    Said(Option<Key>),
}

impl World {
    pub(in crate::sim) fn forget_views(&mut self, node: crate::NodeId) {
        let own = self.views.iter_mut().map(|views| &mut views[node.index()]);
        for given in own.filter(|given| **given != Given::NotAsked) {
            *given = Given::Owed;
        }
    }

    pub(in crate::sim) fn has_converged(&self) -> bool {
        self.views.iter().all(|views| {
            let running =
                views.iter().zip(&self.nodes).filter(|(_, it)| it.is_up && !it.is_paused());
            let mut common = None;
            views.iter().any(|given| *given != Given::NotAsked)
                && running.into_iter().all(|(given, _)| match given {
                    Given::NotAsked | Given::Said(None) => true,
                    Given::Owed => false,
                    Given::Said(Some(view)) => common.get_or_insert(view) == &view,
                })
        })
    }
}
