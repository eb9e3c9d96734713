//! The files of an image, once its layers have been laid over each other.
//!
//! Names, links and owners exist only here. No path of a layer's is ever one on the host.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

const LINKS_MAX: u32 = 40;
const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";

/// One member of a layer's tar.
#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub path: Vec<u8>,
    pub kind: Kind,
    pub facts: Facts,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Kind {
    Folder,
    /// Its bytes are at `stored`, in the layer's folder.
    File {
        stored: String,
        length: u64,
    },
    Link(Vec<u8>),
    HardLink(Vec<u8>),
    Fifo,
    /// It hides what lower layers have there, and cannot be used.
    Device,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub permissions: u32,
    pub user: u32,
    pub group: u32,
    pub modified_seconds: i64,
}

pub(crate) enum Content {
    /// With each name go its node, and the last layer that has had a word about it.
    Folder(BTreeMap<Vec<u8>, (usize, usize)>),
    /// An empty one is not on the host.
    File {
        host_path: PathBuf,
        length: u64,
    },
    Link(Vec<u8>),
    Fifo,
}

pub(crate) struct Node {
    pub content: Content,
    pub facts: Facts,
    pub links: u32,
}

pub(crate) struct Tree {
    nodes: Vec<Node>,
    layers: usize,
}

impl std::ops::Index<usize> for Tree {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        &self.nodes[node]
    }
}

fn parts_of(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|part| !matches!(*part, b"" | b"."))
}

/// A member's name has its `..` taken out before any link is followed, and cannot climb past the root.
fn cleaned(path: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    for part in parts_of(path) {
        if part == b".." { _ = parts.pop() } else { parts.push(part) }
    }
    parts
}

fn new_folder() -> Node {
    let facts = Facts { permissions: 0o755, user: 0, group: 0, modified_seconds: 0 };
    Node { content: Content::Folder(BTreeMap::new()), facts, links: 1 }
}

impl Tree {
    pub const ROOT: usize = 0;

    pub(super) fn new() -> Tree {
        Tree { nodes: vec![new_folder()], layers: 0 }
    }

    pub fn child(&self, folder: usize, name: &[u8]) -> Option<usize> {
        let Content::Folder(entries) = &self[folder].content else { return None };
        entries.get(name).map(|(node, _)| *node)
    }

    pub fn names(&self, folder: usize) -> Vec<Vec<u8>> {
        match &self[folder].content {
            Content::Folder(entries) => entries.keys().cloned().collect(),
            _ => Vec::new(),
        }
    }

    /// Follows links, the last too.
    pub fn find(&self, path: &[u8]) -> Option<usize> {
        self.route(parts_of(path).collect())?.last().map_or(Some(Tree::ROOT), |(_, node)| *node)
    }

    /// Each name on the way from the root, once links are followed, with its node if it has one.
    fn route(&self, parts: Vec<&[u8]>) -> Option<Vec<(Vec<u8>, Option<usize>)>> {
        let (mut left, mut links) = (parts, 0);
        let mut route: Vec<(Vec<u8>, Option<usize>)> = Vec::new();
        left.reverse();
        while let Some(name) = left.pop() {
            if name == b".." {
                route.pop();
                continue;
            }
            let folder = route.last().map_or(Some(Tree::ROOT), |(_, node)| *node);
            let node = folder.and_then(|folder| self.child(folder, name));
            let Some(Content::Link(target)) = node.map(|node| &self[node].content) else {
                route.push((name.to_vec(), node));
                continue;
            };
            links += 1;
            if links > LINKS_MAX {
                return None;
            }
            if target.starts_with(b"/") {
                route.clear();
            }
            left.extend(parts_of(target).rev());
        }
        Some(route)
    }

    fn entries(&mut self, folder: usize) -> Option<&mut BTreeMap<Vec<u8>, (usize, usize)>> {
        if let Content::Folder(entries) = &mut self.nodes[folder].content {
            Some(entries)
        } else {
            None
        }
    }

    fn name(&mut self, folder: usize, name: &[u8], node: usize) {
        let layer = self.layers;
        if let Some(entries) = self.entries(folder) {
            entries.insert(name.to_vec(), (node, layer));
        }
    }

    fn add(&mut self, node: Node) -> usize {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn is_folder(&self, node: usize) -> bool {
        matches!(self[node].content, Content::Folder(_))
    }

    /// Makes those that are missing.
    fn make_folders(&mut self, parts: &[&[u8]]) -> Result<usize, &'static str> {
        let mut folder = Tree::ROOT;
        for (name, node) in self.route(parts.to_vec()).ok_or("is behind a circle of links")? {
            let node = node.unwrap_or_else(|| self.add(new_folder()));
            if !self.is_folder(node) {
                return Err("is inside something that is no folder");
            }
            self.name(folder, &name, node);
            folder = node;
        }
        Ok(folder)
    }

    /// Takes out of a folder what lower layers have put there, at any depth: all of it, or one name.
    fn white_out(&mut self, folder: usize, only: Option<&[u8]>) {
        let (layer, mut left) = (self.layers, vec![folder]);
        if let Some(name) = only {
            let Some(entries) = self.entries(folder) else { return };
            match entries.get(name) {
                Some(&(node, by)) if by == layer => left = vec![node],
                _ => {
                    entries.remove(name);
                    return;
                }
            }
        }
        while let Some(folder) = left.pop() {
            if let Some(entries) = self.entries(folder) {
                entries.retain(|_, (_, by)| *by == layer);
                left.extend(entries.values().map(|(node, _)| *node));
            }
        }
    }

    /// `folder` is the layer's in the store.
    pub(super) fn lay(&mut self, entries: Vec<Entry>, folder: &Path) -> Result<(), String> {
        self.layers += 1;
        for Entry { path, kind, facts } in entries {
            self.lay_entry(&path, kind, facts, folder)
                .map_err(|cause| format!("`{}` {cause}", path.escape_ascii()))?;
        }
        Ok(())
    }

    fn lay_entry(
        &mut self,
        path: &[u8],
        kind: Kind,
        facts: Facts,
        store: &Path,
    ) -> Result<(), &'static str> {
        let parts = cleaned(path);
        let Some((&name, parents)) = parts.split_last() else {
            self.nodes[Tree::ROOT].facts = facts;
            return if let Kind::Folder = kind {
                Ok(())
            } else {
                Err("is the root, and no folder")
            };
        };
        if let Some(hidden) = name.strip_prefix(WHITEOUT) {
            if self.find(&parents.join(&b'/')).is_some_and(|it| self.is_folder(it)) {
                let folder = self.make_folders(parents)?;
                self.white_out(folder, (name != OPAQUE).then_some(hidden));
            }
            return Ok(());
        }
        let folder = self.make_folders(parents)?;
        let old = self.child(folder, name).filter(|old| self.is_folder(*old));
        let mut new = |content| self.add(Node { content, facts, links: 1 });
        let node = match (kind, old) {
            (Kind::Folder, Some(old)) => {
                self.nodes[old].facts = facts;
                old
            }
            (Kind::Folder, None) => new(Content::Folder(BTreeMap::new())),
            (Kind::File { stored, length }, _) => {
                new(Content::File { host_path: store.join(stored), length })
            }
            (Kind::Link(target), _) => new(Content::Link(target)),
            (Kind::Fifo, _) => new(Content::Fifo),
            (Kind::HardLink(target), _) => {
                self.linked(&target).ok_or("is a hard link to no file of the image")?
            }
            (Kind::Device, _) => {
                self.entries(folder).map(|entries| entries.remove(name));
                return Ok(());
            }
        };
        self.name(folder, name, node);
        Ok(())
    }

    fn linked(&self, target: &[u8]) -> Option<usize> {
        let parts = cleaned(target);
        let (name, parents) = parts.split_last()?;
        self.child(self.find(&parents.join(&b'/'))?, name).filter(|node| !self.is_folder(*node))
    }

    /// Call it after the last layer.
    pub(super) fn count_links(&mut self) {
        for node in self.nodes.iter_mut().skip(1) {
            node.links = 0;
        }
        let mut left = vec![Tree::ROOT];
        while let Some(folder) = left.pop() {
            let Content::Folder(entries) = &self[folder].content else { continue };
            let start = left.len();
            left.extend(entries.values().map(|(node, _)| *node));
            for node in &left[start..] {
                self.nodes[*node].links += 1;
            }
        }
    }
}
