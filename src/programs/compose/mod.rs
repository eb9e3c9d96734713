//! Compose files, read into the form of a cluster file: each service is a role with an image.

mod env_file;
mod extension;
mod interpolation;
mod network;
mod reader;
mod service;
mod spellings;
mod storage;
#[cfg(test)]
mod tests;
mod yaml;

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value};

use self::interpolation::Variables;
use self::network::Network;
use self::reader::{EXTENSION, Keys, Reader};
use self::yaml::{Flaw, Key, Node, flaw};
use super::cluster_file::format::File;
use super::cluster_file::{Consulted, parameter_key};
use super::lifecycle::Milestone;
use crate::Error;
use crate::files::{line_at, look_alike_hint};

const SERVICES_MAX: usize = 1_000;
/// Secrets, configs and models do nothing until a service asks for them, which is refused there.
const TOP: Keys = Keys {
    prefix: "",
    honoured: "name networks services volumes x-misrule",
    idle: "configs models secrets version",
    refused: "include",
};

/// `parameters` replace the defaults of those that the file declares.
pub(super) fn read(
    place: &str,
    text: &str,
    folder: &Path,
    parameters: &Map<String, Value>,
) -> Result<(File, Consulted), Error> {
    let host =
        &|name: &str| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
    read_with(text, folder, parameters, host).map_err(|Flaw { at, cause }| {
        let Some(line) = at.map(|at| line_at(text, at)) else { return Error::Input(cause) };
        Error::Input(format!("{place}:{line}: {cause}{}", look_alike_hint(text, line)))
    })
}

fn read_with(
    text: &str,
    folder: &Path,
    parameters: &Map<String, Value>,
    host: &dyn Fn(&str) -> Option<String>,
) -> Result<(File, Consulted), Flaw> {
    let top = yaml::parse(text)?;
    let (dot_env, ignored, consulted) = Default::default();
    let mut reader =
        Reader { folder, parameters: BTreeMap::new(), host, dot_env, ignored, consulted };
    // A folder of that name is most often a virtual environment of Python's.
    if let Some(path) = Some(folder.join(".env")).filter(|path| path.is_file()) {
        let mut found = BTreeMap::new();
        env_file::read_env_file(&path, false, &reader, &mut found)
            .map_err(|cause| Flaw { at: None, cause })?;
        reader.dot_env = found;
        reader.consulted.get_mut().files.push(path);
    }
    let own = top.get(EXTENSION).map_or(Ok(&[][..]), Node::entries)?;
    let part = |is_wanted: fn(&str) -> bool| {
        own.iter().filter(|(key, _)| is_wanted(&key.name)).cloned().collect()
    };
    let declared: File = reader.extension(top.at, part(|name| name == "parameters"))?;
    for (name, default) in &declared.parameters {
        let name = parameter_key(name.get_ref());
        let value = parameters.get(&name).unwrap_or(default);
        reader
            .parameters
            .insert(name, value.as_str().map_or_else(|| value.to_string(), str::to_owned));
    }
    reader.ignored =
        top.get(EXTENSION).map_or(Ok(Vec::new()), |own| reader.texts_of(own, "ignore"))?;
    let mut file: File = reader.extension(top.at, part(|name| name != "ignore"))?;
    reader.admit(&top, &TOP)?;
    reader.add_services(&top, &mut file)?;
    Ok((file, reader.consulted.into_inner()))
}

impl Reader<'_> {
    /// Those with no profile, or with one that `COMPOSE_PROFILES` names.
    fn active<'a>(&self, top: &'a Node) -> Result<Vec<&'a (Key, Node)>, Flaw> {
        let (all, mut active) =
            (top.get("services").map_or(Ok(&[][..]), Node::entries)?, Vec::new());
        if let Some((key, _)) = all.get(SERVICES_MAX) {
            return flaw(key.at, format!("there are more than {SERVICES_MAX} services"));
        }
        for service in all {
            let is_chosen = |profile: &String| {
                let chosen = self.value("COMPOSE_PROFILES").unwrap_or_default();
                chosen.split(',').any(|it| it.trim() == profile || it.trim() == "*")
            };
            let profiles = self.texts_of(&service.1, "profiles")?;
            active
                .extend((profiles.is_empty() || profiles.iter().any(is_chosen)).then_some(service));
        }
        if active.is_empty() {
            flaw(top.at, "it has no `services`, or none outside a profile")
        } else {
            Ok(active)
        }
    }

    fn add_services(&self, top: &Node, file: &mut File) -> Result<(), Flaw> {
        let (active, stated) = (self.active(top)?, self.text_of(top, "name")?);
        let names: Vec<_> = active.iter().map(|(key, _)| &*key.name).collect();
        let project = || {
            let of_folder =
                || self.folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let name = self
                .value("COMPOSE_PROJECT_NAME")
                .or(stated.clone())
                .unwrap_or_else(of_folder)
                .to_lowercase();
            name.replace(|it: char| !it.is_ascii_alphanumeric() && !"-_".contains(it), "")
                .trim_start_matches(['-', '_'])
                .to_owned()
        };
        let needs_project = active.iter().any(|(_, node)| node.get("image").is_none());
        let project = if needs_project { project() } else { String::new() };
        let declared = top.get("networks").map_or(Ok(&[][..]), Node::entries)?;
        let (mut network, mut roles) =
            (Network { declared, project: stated, key: None }, Vec::new());
        for (key, node) in active {
            let mut role = self.role(key, node, &names, &project)?;
            if let Some(service) = &mut role.service {
                service.bindings = self.bindings(node, top.get("volumes"))?;
                self.join(&mut network, (key.at, node), service)?;
            }
            roles.push(role);
        }
        let waits = roles.iter().flat_map(|role| &role.service).flat_map(|service| &service.after);
        let awaited: Vec<_> =
            waits.filter(|(_, it)| *it == Milestone::Done).map(|(name, _)| name.clone()).collect();
        for role in &mut roles {
            role.is_awaited_to_end = awaited.contains(&role.name);
        }
        file.role.splice(..0, roles);
        Ok(())
    }
}
