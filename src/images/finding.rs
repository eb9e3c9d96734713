//! From an image's name to its digest in the store.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::config::Image;
use super::import::PLATFORM;
use super::name::{digits_of, is_name, plain_name};
use super::shelf::{Images, Wanted};
use super::store::{Naming, Offer, Store};
use super::tools::{TOOLS, Tool};
use crate::files::slug;

fn is_ours(offer: &&Offer) -> bool {
    offer.platform == PLATFORM
}

fn for_another_processor(name: &str, offer: &Offer) -> String {
    format!(
        "the image `{name}` is for {}, and misrule runs only {PLATFORM}; get or build it with `--platform {PLATFORM}`",
        offer.platform.escape_debug()
    )
}

pub(super) fn import_all(store: &Store, archives: &[String]) -> Result<Vec<Vec<Offer>>, String> {
    let import = |given: &String| {
        let named =
            given.split_once('=').filter(|(name, _)| is_name(name) && !Path::new(given).exists());
        let path = named.map_or(&**given, |(_, path)| path);
        let failure = |cause: &dyn std::fmt::Display| format!("--image {path}: {cause}");
        let mut offers = store.import(Path::new(path)).map_err(|cause| failure(&cause))?;
        if let Some((name, _)) = named {
            let mut ours = offers.iter().filter(is_ours).map(|offer| &offer.digest);
            if ours.next().is_some_and(|first| ours.any(|other| other != first)) {
                return Err(failure(&format!(
                    "it has several images, so `{name}=` cannot name one"
                )));
            }
            for offer in &mut offers {
                offer.names.insert(0, name.to_owned());
            }
        }
        for offer in offers.iter().filter(is_ours) {
            let naming = Naming { digest: offer.digest.clone(), source: None };
            offer
                .names
                .iter()
                .try_for_each(|name| store.name(name, &naming))
                .map_err(|cause| failure(&cause))?;
        }
        Ok(offers)
    };
    archives.iter().map(import).collect()
}

fn names_in(offers: &[Offer]) -> String {
    let names = offers.iter().flat_map(|offer| &offer.names).filter(|name| !name.starts_with('@'));
    let mut names: Vec<_> =
        names.take(12).map(|name| format!("`{}`", name.escape_debug())).collect();
    names.dedup();
    if names.is_empty() {
        "no image with a name".to_owned()
    } else {
        format!("only {}", names.join(", "))
    }
}

pub(super) fn refuse_unused(
    archives: &[String],
    offers: &[Vec<Offer>],
    used: &BTreeMap<String, Arc<Image>>,
) -> Result<(), String> {
    let is_used = |offer: &Offer| used.values().any(|image| image.digest == offer.digest);
    match archives.iter().zip(offers).find(|(_, offers)| !offers.iter().any(is_used)) {
        Some((path, offers)) => Err(format!(
            "--image {path} has no effect, as it has {}; to give an image another name, write `--image NAME=PATH`",
            names_in(offers)
        )),
        None => Ok(()),
    }
}

pub(super) fn digest_for(
    images: &Images,
    store: &Store,
    offers: &[Vec<Offer>],
    wanted: &Wanted,
) -> Result<String, String> {
    let (name, plain) = (&wanted.name, plain_name(&wanted.name));
    let is_meant = |offer: &&Offer| {
        offer.digest == *name || offer.names.iter().any(|it| plain_name(it) == plain)
    };
    for offers in offers.iter().rev() {
        match (offers.iter().filter(is_meant).find(is_ours), offers.iter().find(is_meant)) {
            (Some(offer), _) => return Ok(offer.digest.clone()),
            (None, Some(offer)) => return Err(for_another_processor(name, offer)),
            (None, None) => {}
        }
    }
    let exact = images.recorded.get(name).or(digits_of(name).map(|_| name));
    if let Some(digest) = exact.filter(|digest| store.has(digest)) {
        return Ok(digest.clone());
    }
    let mut obstacles = Vec::new();
    let tools = match (store.naming(name), images.tell) {
        (Some(Naming { digest, source: Some((tool, id)) }), Some(_)) => {
            // To test the last build, when there is a newer one, would be a false pass.
            match Tool::find(&tool).filter(|tool| tool.id_of(name).is_some_and(|now| now != id)) {
                Some(tool) => vec![tool],
                None => return Ok(digest),
            }
        }
        (Some(naming), _) => return Ok(naming.digest),
        (None, Some(_)) => TOOLS.into_iter().filter_map(Tool::find).collect(),
        (None, None) => Vec::new(),
    };
    for tool in tools {
        match fetch(store, &tool, wanted, images.tell.unwrap_or(|_| {})) {
            Ok(digest) => return Ok(digest),
            Err(obstacle) => obstacles.push(format!(" ({obstacle})")),
        }
    }
    Err(missing(images, offers, wanted, &obstacles.concat()))
}

fn fetch(store: &Store, tool: &Tool, wanted: &Wanted, tell: fn(&str)) -> Result<String, String> {
    let partial = store.partial().map_err(|cause| cause.to_string())?;
    let path = partial.folder.path().join("image.tar");
    tool.save(wanted, &path, tell)?;
    let offers =
        store.import(&path).map_err(|cause| format!("what `{}` saved: {cause}", tool.name))?;
    let offer = offers.iter().find(is_ours).ok_or_else(|| match offers.first() {
        Some(offer) => for_another_processor(&wanted.name, offer),
        None => format!("`{}` saved no image", tool.name),
    })?;
    let source = tool.id_of(&wanted.name).map(|id| (tool.name.to_owned(), id));
    let naming = Naming { digest: offer.digest.clone(), source };
    store.name(&wanted.name, &naming).map_err(|cause| cause.to_string())?;
    Ok(naming.digest)
}

fn missing(images: &Images, offers: &[Vec<Offer>], wanted: &Wanted, obstacles: &str) -> String {
    let name = &wanted.name;
    let file = format!(
        "{}.tar",
        slug(name.rsplit('/').next().and_then(|it| it.split([':', '@']).next()).unwrap_or(name))
    );
    let get = match &wanted.build {
        Some(build) => {
            shlex::try_join(build.arguments(name).iter().map(String::as_str)).unwrap_or_default()
        }
        None => format!("pull --platform {PLATFORM} {name}"),
    };
    let digest = images
        .recorded
        .get(name)
        .map(|it| format!(", which was {},", it.escape_debug()))
        .unwrap_or_default();
    let mut text = format!(
        "the image `{name}`{digest} is not in the store{obstacles}. Get it with `docker {get} && docker save -o {file} {name}`, and add `--image {file}`"
    );
    if !offers.is_empty() {
        text += &format!(
            ". The archives given have {}; `--image {name}=PATH` gives one this name",
            names_in(&offers.concat())
        );
    }
    text
}
