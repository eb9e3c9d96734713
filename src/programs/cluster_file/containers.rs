//! From a role's image, and what the role says, to what its container runs.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::format::{self, Text};
use super::placeholders::Placeholders;
use super::service::{Binding, Health, Service, Storage};
use super::source::Source;
use crate::images::{Backing, Healthcheck, Mount, Root, Volume, Wanted};
use crate::programs::description::{Command, Container, Programs, Readiness, Words};
use crate::programs::lifecycle::{Probe, parse_signal};
use crate::sim::address_of;
use crate::{Error, NodeId};

/// Where a container of a cluster file has that file's folder.
pub(super) const HERE: &str = "/misrule-here";

/// A container finds the program when it starts it.
pub(super) fn unresolved(words: Vec<String>) -> Words {
    words.first().cloned().into_iter().chain(words).collect()
}

pub(in crate::programs) fn clean_path(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." { _ = parts.pop() } else { parts.push(part) }
    }
    format!("/{}", parts.join("/"))
}

fn probe(own: &Health, image: Option<&Healthcheck>) -> Option<Probe> {
    let image = image.cloned().unwrap_or_default();
    let test = own.test.clone().filter(|test| !test.is_empty()).or(image.test)?;
    let words = match test.split_first()? {
        (kind, words @ [_, ..]) if kind == "CMD" => words.to_vec(),
        (kind, words @ [_, ..]) if kind == "CMD-SHELL" => {
            [&["/bin/sh".to_owned(), "-c".to_owned()], words].concat()
        }
        _ => return None,
    };
    let span = |own: Option<Duration>, image: u64, usual_seconds| {
        let given =
            [own, Some(Duration::from_nanos(image))].into_iter().flatten().find(|it| !it.is_zero());
        given.unwrap_or(Duration::from_secs(usual_seconds))
    };
    let every = span(own.interval, image.interval, 30);
    Some(Probe {
        words: unresolved(words),
        every,
        timeout: span(own.timeout, image.timeout, 30),
        at_first: (
            span(own.start_period, image.start_period, 0),
            span(own.start_interval, image.start_interval, 5).min(every),
        ),
    })
}

/// What an upgrade changes of a container.
#[derive(Clone, Copy)]
pub(super) struct Version<'a> {
    pub image: &'a Text,
    pub command: Option<&'a toml::Spanned<Vec<String>>>,
}

impl Source {
    /// All of the node's command that depends on its image.
    pub(super) fn contained(
        &self,
        role: &format::Role,
        version: Version,
        placeholders: &Placeholders,
        volumes: &mut Vec<Volume>,
    ) -> Result<Command, Error> {
        let (own, node) = (self.service_of(role, placeholders), placeholders.fill("{name}"));
        let is_first = role.image.as_ref().is_some_and(|first| std::ptr::eq(first, version.image));
        let wanted = Wanted {
            name: placeholders.fill(version.image.get_ref()),
            build: own.build.clone().filter(|_| is_first),
            may_pull: !own.is_never_pulled,
        };
        let image = self.images.get(&wanted).map_err(|cause| self.mistake(version.image, cause))?;
        let config = &image.config;
        let given = version
            .command
            .map(|it| it.get_ref().iter().map(|word| placeholders.fill(word)).collect());
        let arguments = given
            .or(own.command.clone())
            .or(config.cmd.clone().filter(|_| own.entrypoint.is_none()));
        let entrypoint =
            own.entrypoint.clone().or(config.entrypoint.clone()).filter(|it| *it != [""]);
        let words: Vec<_> = entrypoint.into_iter().chain(arguments).flatten().collect();
        let variables = config.env.iter().flatten().filter_map(|it| it.split_once('='));
        let mut environment: Vec<_> =
            variables.map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
        for (key, value) in &own.environment {
            environment.retain(|(known, _)| known != key);
            environment.extend(value.clone().map(|value| (key.clone(), value)));
        }
        if words.is_empty() {
            return Err(self.mistake(version.image, "this image has no command, so give it one"));
        }
        if words
            .iter()
            .chain(environment.iter().flat_map(|(key, value)| [key, value]))
            .any(|it| it.contains('\0'))
        {
            return Err(
                self.mistake(&role.name, "its command or one of its variables has a zero byte")
            );
        }
        let mut bindings = own.bindings.clone();
        for target in config.volumes.iter().flatten().map(|(path, _)| clean_path(path)) {
            if target != "/" && bindings.iter().all(|binding| binding.target != target) {
                bindings.push(Binding { storage: Storage::Anonymous, target, is_read_only: false });
            }
        }
        let folder = own.folder.as_ref().or(config.working_dir.as_ref());
        let mut command = Command {
            words: unresolved(words),
            environment,
            readiness: probe(&own.health, config.healthcheck.as_ref()).map(Readiness::Probe),
            names: names_of(&node, &own),
            ..Command::default()
        };
        if let Some(signal) = config.stop_signal.as_ref().filter(|it| !it.is_empty()) {
            command.lifecycle.stop_signal =
                parse_signal(signal).map_err(|it| self.mistake(version.image, it))?;
        }
        command.lifecycle.hooks = own.hooks.clone();
        for hook in &mut command.lifecycle.hooks {
            hook.words = unresolved(hook.words.clone());
        }
        command.container = Some(Container {
            user: own.user.clone().or(config.user.clone()).unwrap_or_default(),
            folder: clean_path(folder.map_or("", |it| it)),
            groups: own.groups,
            has_init: own.has_init,
            has_terminal: own.has_terminal,
            has_input: own.has_input,
            limits: own.limits,
            root: Root {
                mounts: bindings.into_iter().map(|it| mount(it, &node, volumes)).collect(),
                image,
            },
        });
        Ok(command)
    }

    fn service_of(&self, role: &format::Role, placeholders: &Placeholders) -> Service {
        role.service.clone().unwrap_or_else(|| {
            let storage = Storage::Volume(Backing::Host(self.folder().to_owned()));
            let filled =
                |words: &Vec<String>| words.iter().map(|word| placeholders.fill(word)).collect();
            Service {
                entrypoint: role.entrypoint.as_ref().map(|words| filled(words.get_ref())),
                bindings: vec![Binding { storage, target: HERE.to_owned(), is_read_only: true }],
                ..Service::default()
            }
        })
    }

    /// For so many nodes of each role, and then the node of the checks.
    pub(super) fn addresses(&self, counts: &[usize]) -> Result<Vec<Ipv4Addr>, Error> {
        let services = || self.file.role.iter().map(|role| role.service.as_ref());
        let mut fixed = Vec::new();
        for (service, count) in services().zip(counts) {
            let address = service.and_then(|it| it.address.as_ref());
            if let Some(address) =
                address.filter(|it| *count > 1 || fixed.contains(&Some(*it.get_ref())))
            {
                return Err(self.mistake(address, "two nodes would have this address"));
            }
            fixed.extend(std::iter::repeat_n(address.map(|it| *it.get_ref()), *count));
        }
        fixed.push(None);
        // Docker keeps the first of a subnet for the gateway.
        let subnet = services().flatten().find_map(|service| service.subnet);
        let first = subnet
            .map_or(address_of(NodeId::new(0)).to_bits(), |it| it.to_bits().saturating_add(2));
        let mut free =
            (first..=u32::MAX).map(Ipv4Addr::from_bits).filter(|it| !fixed.contains(&Some(*it)));
        Ok(fixed.iter().filter_map(|address| address.or_else(|| free.next())).collect())
    }
}

fn mount(binding: Binding, node: &str, volumes: &mut Vec<Volume>) -> Mount {
    let Binding { storage, target, is_read_only } = binding;
    let backing = match storage {
        Storage::Volume(backing) => Some(backing),
        Storage::Anonymous => Some(Backing::Named(format!("{node} {target}"))),
        Storage::Memory => None,
    };
    let volume = backing.map(|backing| {
        volumes.iter().position(|known| known.backing == backing).unwrap_or_else(|| {
            volumes.push(Volume { backing, is_shared: false });
            volumes.len() - 1
        })
    });
    Mount { target, volume, is_read_only }
}

fn names_of(node: &str, service: &Service) -> Vec<String> {
    let container = service.container_name.as_deref().unwrap_or(node);
    let mut names: Vec<_> = [service.hostname.as_deref(), Some(node), Some(container)]
        .into_iter()
        .flatten()
        .map(str::to_owned)
        .collect();
    if !service.network.is_empty() {
        names.extend([node, container].map(|name| format!("{name}.{}", service.network)));
    }
    names.dedup();
    names
}

impl Programs {
    /// A volume is on the disk of the one node that can write to it while faults act, if only one can. A job
    /// of the boot's has ended by then.
    pub(super) fn find_shared_volumes(&mut self) {
        let lasting = self
            .commands()
            .map(|(_, it)| it)
            .filter(|it| !it.lifecycle.is_job || it.lifecycle.is_late);
        let mounts: Vec<Vec<&Mount>> =
            lasting.map(|it| it.containers().flat_map(|it| &it.root.mounts).collect()).collect();
        let is_shared = |volume: &Volume| {
            let writes_it = |own: &&Vec<&Mount>| {
                let nearness = |mount: &&Mount| {
                    Some((
                        self.volumes[mount.volume?].path_to(volume)?.as_os_str().len(),
                        mount.is_read_only,
                    ))
                };
                own.iter().filter_map(nearness).min().is_some_and(|(_, is_read_only)| !is_read_only)
            };
            mounts.iter().filter(writes_it).count() > 1
        };
        let shared: Vec<_> = self.volumes.iter().map(is_shared).collect();
        for (volume, is_shared) in self.volumes.iter_mut().zip(shared) {
            volume.is_shared = is_shared;
        }
    }
}
