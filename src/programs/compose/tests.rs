//! Values as Compose reads them. Each expectation here is what `docker-compose config` 5 gives.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use serde_json::{Map, Value, json};

use super::read_with;
use crate::images::Backing;
use crate::programs::cluster_file::format::Role;
use crate::programs::cluster_file::service::Storage;
use crate::programs::lifecycle::Milestone;

fn roles(text: &str, folder: &Path, host: &[(&str, &str)]) -> Result<Vec<Role>, String> {
    let host =
        &|name: &str| host.iter().find(|(known, _)| *known == name).map(|(_, it)| (*it).to_owned());
    read_with(text, folder, &Map::new(), host).map(|(file, _)| file.role).map_err(|flaw| flaw.cause)
}

/// Of a service with these keys, beside a `.env` and an `a.env` that both hold `variables`.
fn described(keys: &str, variables: &str) -> Result<Value, String> {
    let folder = tempfile::tempdir().unwrap();
    for name in &[".env", "a.env"] {
        std::fs::write(folder.path().join(name), variables).unwrap();
    }
    let text = format!(
        "x-a: &a {{A: 1, B: 1}}\nx-b: &b {{B: 2, C: 2}}\nservices:\n s:\n  image: i\n  {keys}"
    );
    Ok(describe(&roles(&text, folder.path(), &[("SET", "host"), ("EMPTY", "")])?[0]))
}

#[test]
fn plain_values_are_typed_and_then_printed_again() {
    let found = described(
        "environment: {A: yes, B: 010, C: 1.10, D: 22:22, E: '010', F: True, G: 0x1F, H: 1e3, I: 1_0, J: 1.2.3, SET: , NONE: }",
        "",
    );
    let wanted = json!({"A": "yes", "B": "8", "C": "1.1", "D": "22:22", "E": "010", "F": "true", "G": "31", "H": "1000", "I": "10", "J": "1.2.3", "SET": "host", "NONE": null});
    assert_eq!(found.unwrap()["environment"], wanted);
    let merged = described("environment: {<<: [*a, *b], A: 3}", "");
    assert_eq!(merged.unwrap()["environment"], json!({"A": "3", "B": "1", "C": "2"}));
}

#[test]
fn variables_nest_and_the_hosts_go_before_those_of_the_file() {
    for (text, filled) in [
        ("$SET/${OWN}x $$SET $1 $", "host/filex $SET $1 $"),
        ("${EMPTY-a}|${EMPTY:-b}|${NONE-${NONE:-${OWN}}}|${NONE}", "|b|file|"),
        ("${EMPTY+a}|${EMPTY:+b}|${SET:?no}|${NONE:-{\"a\": {}}}", "a||host|{\"a\": {}}"),
    ] {
        assert_eq!(
            described(&format!("user: '{text}'"), "SET=file\nOWN=file").unwrap()["user"],
            filled
        );
    }
    for text in ["${", "${}", "${A B}", "${A:}", "${NONE?}", "${EMPTY:?}", &"${A:-".repeat(999)] {
        assert!(described(&format!("user: '{text}'"), "").is_err(), "{text}");
    }
}

#[test]
fn an_env_file_has_quotes_comments_and_earlier_variables() {
    let file = "# note\nexport A = one # note\nB='$A \\n'\nC=\"$A\\t\\$A\\\"\nmore\" # note\nD: a#b\nSET\nNONE\nE=\n";
    let wanted = json!({"A": "one", "B": "$A \\n", "C": "one\t$A\"\nmore", "D": "a#b", "SET": "host", "E": "own"});
    assert_eq!(
        described("env_file: a.env\n  environment: [E=own]", file).unwrap()["environment"],
        wanted
    );
    assert!(described("", "\nA='x").unwrap_err().ends_with(".env:2: this quote is never closed"));
    let doubling: String = (1..64).map(|it| format!("A{it}=$A{0}$A{0}\n", it - 1)).collect();
    assert!(
        described("", &format!("A0=x\n{doubling}")).unwrap_err().contains("longer than the limit")
    );
}

#[test]
fn yaml_is_as_lenient_as_composes() {
    let found = described("command: [\n   a,\n  b\n  ]\n  user: |\n    no line end", "").unwrap();
    assert_eq!((&found["command"], &found["user"]), (&json!(["a", "b"]), &json!("no line end")));
}

#[test]
fn a_command_is_split_with_no_shell() {
    for (text, words) in [
        (r#"a  "b c"d '' \ e #f"#, json!(["a", "b cd", "", " e", "#f"])),
        ("a b > log", json!(["a", "b"])),
        ("a 2>&1", json!(["a"])),
        ("a $$(b c) && d", json!(["a", "$(b c)"])),
    ] {
        assert_eq!(described(&format!("command: |\n   {text}"), "").unwrap()["command"], words);
    }
    assert!(described("command: a 'b", "").is_err());
}

/// In the shape of Compose's own output.
fn describe(role: &Role) -> Value {
    let service = role.service.as_ref().unwrap();
    let text = |text: &Option<toml::Spanned<String>>| {
        text.as_ref().map(|it| it.get_ref().clone()).filter(|it| !it.is_empty())
    };
    let nanos = |span: Option<std::time::Duration>| span.map(|it| it.as_nanos() as u64);
    let mounts = service.bindings.iter().map(|binding| {
        let source = match &binding.storage {
            Storage::Volume(Backing::Host(path)) => format!("bind {}", path.display()),
            Storage::Volume(Backing::Named(_)) => "named".to_owned(),
            Storage::Anonymous => "anonymous".to_owned(),
            Storage::Memory => "tmpfs".to_owned(),
        };
        (&binding.target, (source, binding.is_read_only))
    });
    let after = service.after.iter().map(|(name, milestone)| match milestone {
        Milestone::Started => (name.get_ref(), "service_started"),
        Milestone::Ready => (name.get_ref(), "service_healthy"),
        Milestone::Done => (name.get_ref(), "service_completed_successfully"),
    });
    let health = &service.health;
    json!({
        "image": text(&role.image), "restart": text(&role.restart), "stop_signal": text(&role.stop_signal),
        "entrypoint": service.entrypoint, "command": service.command, "user": service.user,
        "working_dir": service.folder, "hostname": service.hostname, "container_name": service.container_name,
        "init": service.has_init, "tty": service.has_terminal, "stdin_open": service.has_input,
        "group_add": service.groups, "stop_grace": text(&role.stop_grace),
        "environment": service.environment.iter().cloned().collect::<BTreeMap<_, _>>(),
        "mounts": mounts.collect::<BTreeMap<_, _>>(), "depends_on": after.collect::<BTreeMap<_, _>>(),
        "address": service.address.as_ref().map(|it| it.get_ref().to_string()), "test": health.test,
        "spans": ([health.interval, health.timeout, health.start_period, health.start_interval].map(nanos)),
        "hooks": service.hooks.iter().map(|hook| &hook.words).collect::<Vec<_>>(),
    })
}

/// The same, from a service of Compose's output.
fn as_compose_has_it(service: &Value, image: &str) -> Value {
    let items = |key: &str| service[key].as_array().cloned().unwrap_or_default();
    let entries = |key: &str| service[key].as_object().cloned().unwrap_or_default();
    let nanos = |span: &Value| {
        span.as_str().map(|it| super::spellings::parse_span(it).unwrap().as_nanos() as u64)
    };
    let mut mounts = BTreeMap::new();
    for mount in items("volumes") {
        let source = match (mount["type"].as_str().unwrap(), mount["source"].as_str()) {
            ("bind", Some(path)) => {
                let clean = crate::programs::cluster_file::clean_path(path);
                format!("bind {}", Path::new(path).canonicalize().unwrap_or(clean.into()).display())
            }
            ("volume", Some(_)) => "named".to_owned(),
            ("volume", None) => "anonymous".to_owned(),
            (other, _) => other.to_owned(),
        };
        mounts.insert(
            mount["target"].as_str().unwrap().to_owned(),
            (source, mount["read_only"] == true),
        );
    }
    for path in items("tmpfs") {
        mounts.insert(
            path.as_str().unwrap().split(':').next().unwrap().to_owned(),
            ("tmpfs".to_owned(), false),
        );
    }
    let (health, is_set) = (&service["healthcheck"], |key: &str| service[key] == true);
    json!({
        "image": service["image"].as_str().unwrap_or(image), "restart": service["restart"], "stop_signal": service["stop_signal"],
        "entrypoint": service["entrypoint"], "command": service["command"], "user": service["user"],
        "working_dir": service["working_dir"], "hostname": service["hostname"], "container_name": service["container_name"],
        "init": is_set("init"), "tty": is_set("tty"), "stdin_open": is_set("stdin_open"),
        "group_add": items("group_add"), "stop_grace": nanos(&service["stop_grace_period"]).map(|it| format!("{it}ns")),
        "environment": entries("environment"), "mounts": mounts,
        "depends_on": entries("depends_on").into_iter().map(|(name, how)| (name, how["condition"].clone())).collect::<Map<_, _>>(),
        "address": entries("networks").values().filter_map(|it| it.get("ipv4_address")).next_back(),
        "test": if health["disable"] == true { json!(["NONE"]) } else { health["test"].clone() },
        "spans": (["interval", "timeout", "start_period", "start_interval"].map(|key| nanos(&health[key]))),
        "hooks": items("post_start").iter().map(|hook| hook["command"].clone()).collect::<Vec<_>>(),
    })
}

/// To misrule these are variables too, of which Compose has to be told.
fn parameters_of(file: &Value) -> Vec<(String, String)> {
    let spell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let parameters = file["x-misrule"]["parameters"].as_object().into_iter().flatten();
    parameters.map(|(name, value)| (name.clone(), spell(value))).collect()
}

/// Each Compose file under `$COMPOSE_FILES` must be read as the program `$COMPOSE` reads it, or be refused
/// for a key that misrule does not honour.
#[test]
#[ignore = "it needs docker-compose, and files to compare"]
fn files_are_read_as_compose_reads_them() {
    let [program, folder] = ["COMPOSE", "COMPOSE_FILES"].map(|name| std::env::var(name).unwrap());
    let files = walkdir::WalkDir::new(Path::new(&folder).canonicalize().unwrap())
        .sort_by_file_name()
        .into_iter()
        .map(|it| it.unwrap().into_path());
    let is_compose = |path: &std::path::PathBuf| {
        path.file_name().unwrap().to_string_lossy().contains("compose")
            && path.extension().is_some_and(|it| it == "yaml" || it == "yml")
    };
    let (mut alike, mut refused, mut invalid, mut differences) = (0, 0, 0, Vec::new());
    for path in files.filter(is_compose) {
        let host =
            [("HOME", "/home/user"), ("PWD", "/folder"), ("DOCKER_HOST", "unix:///nonexistent")];
        let config = |parameters: &[(String, String)]| {
            let mut command = Command::new(&program);
            command.env_clear().envs(host).envs(parameters.iter().cloned());
            let output = command.arg("-f").arg(&path).args(["config", "--format", "json"]).output();
            // Its output keeps `$$`.
            let text = String::from_utf8_lossy(&output.unwrap().stdout).replace("$$", "$");
            serde_json::from_str::<Value>(&text)
        };
        let theirs = config(&[]).and_then(|file| config(&parameters_of(&file)));
        let text = crate::files::read_text(&path, 1 << 20).unwrap();
        match (theirs, roles(&text, path.parent().unwrap(), &host)) {
            (Err(_), _) => invalid += 1,
            (_, Err(cause))
                if cause.contains("does not honour")
                    || cause.contains("runs only")
                    || cause.contains("has no `services`") =>
            {
                refused += 1
            }
            (_, Err(cause)) => differences.push(format!("{}: {cause}", path.display())),
            (Ok(theirs), Ok(roles)) => {
                let (count, services) =
                    (differences.len(), theirs["services"].as_object().unwrap());
                assert_eq!(services.len(), roles.len(), "{}", path.display());
                for role in &roles {
                    let (name, ours) = (role.name.get_ref(), describe(role));
                    let theirs = as_compose_has_it(
                        &services[name],
                        &format!("{}-{name}", theirs["name"].as_str().unwrap()),
                    );
                    let unlike = ours
                        .as_object()
                        .unwrap()
                        .iter()
                        .filter(|(key, value)| theirs[key] != **value);
                    differences.extend(unlike.map(|(key, value)| {
                        format!("{}: {name}.{key}: {value}, not {}", path.display(), theirs[key])
                    }));
                }
                alike += usize::from(differences.len() == count);
            }
        }
    }
    println!("{alike} read alike, {refused} refused by name, {invalid} that Compose refuses");
    assert!(alike > 0 && differences.is_empty(), "{}", differences.join("\n"));
}
