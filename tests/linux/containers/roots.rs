//! What a program finds in its container.

use serde_json::json;
use tar::EntryType;

use super::{Image, Layer, Site, ran};
use crate::lifecycle::assert_in_order;

#[test]
fn an_entrypoint_starts_as_root_changes_owners_and_drops_to_a_user() {
    let entrypoint = r#"
        if [ "$(id -u)" = 0 ]; then
            echo "first $$ $(stat -c %U:%a /data) $PWD $FROM_IMAGE"
            chown db /data
            exec setpriv --reuid db --regid db --init-groups --bounding-set=-all --inh-caps=-all "$0" "$@"
        fi
        exec "$@""#;
    let config = json!({"Entrypoint": ["enter"], "Cmd": ["false"], "Env": ["PATH=/bin", "FROM_IMAGE=yes"], "WorkingDir": "/data"});
    let image = Image::new("db")
        .with(Layer::default().script("bin/enter", entrypoint).folder("data", 0o700, 0))
        .configured(config);
    let script = "touch own; echo second $$ $(id); touch /etc/x || chown root own || setpriv --reuid 0 id || echo no-way-back";
    let lines = [
        "first 1 root:700 /data yes",
        "second 1 uid=70(db) gid=70(db) groups=70(db),9(ssl)",
        "no-way-back",
    ];
    assert_in_order(&Site::of_script(script, "", &image).story(""), &lines);
}

#[test]
fn a_service_has_its_user_and_sees_only_its_image() {
    let script = "echo $(id -u):$(id -G) $HOME $(ls /); while read -r l; do echo ${l##* }; done < /proc/self/maps";
    let site = Site::of_script(script, "user: db, group_add: [5]", &Image::new("db"));
    let text = site.story("");
    assert_in_order(&text, &["70:70 5 9 /data bin dev etc", "/bin/bash", "/opt/loader.so"]);
    assert!(!text.contains(" home ") && !text.contains(&*site.store().to_string_lossy()), "{text}");
    let site = Site::of_script("chroot --userspec=70:9 / id -G", "", &Image::new("db"));
    assert_in_order(&site.story(""), &[" 9"]);
    let site = Site::of_script("", "user: nobody", &Image::new("db"));
    site.run("run compose.yaml --image image.tar")
        .expect(254, "a: its /etc/passwd has no user `nobody`");
}

#[test]
fn process_one_gets_only_the_signals_that_it_handles_and_the_service_ends_with_it() {
    let script = "(sleep 0.5; echo outlived) & kill -TERM 1; kill -KILL 1; echo unharmed";
    let text = Site::of_script(script, "", &Image::new("db")).story("");
    assert!(text.contains("unharmed") && !text.contains("outlived"), "{text}");
    let site = Site::of_script(script, "init: true", &Image::new("db"));
    site.run("run compose.yaml --image image.tar --seeds 1").expect(1, "was killed by SIGTERM");
}

/// A static program that prints `hello` and ends.
fn hello() -> Vec<u8> {
    let words = |words: &[u64]| words.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>();
    let header = [0x0001_0102_464c_457f, 0, 0x1_003e_0002, 0x40_0078, 64, 0, 0x0038_0040 << 32, 1];
    let write = b"\xb8\x01\0\0\0\xbf\x01\0\0\0\xbe\x97\0\x40\0\xba\x06\0\0\0\x0f\x05";
    let exit = b"\xb8\xe7\0\0\0\x31\xff\x0f\x05";
    [
        &words(&header),
        &words(&[5 << 32 | 1, 0, 0x40_0000, 0, 157, 157, 4096]),
        &write[..],
        exit,
        b"hello\n",
    ]
    .concat()
}

#[test]
fn a_scratch_image_runs_as_a_role_of_a_cluster_file() {
    let image = Image::scratch("tiny")
        .with(Layer::default().file("hello", hello()))
        .configured(json!({"Cmd": ["/hello"]}));
    let site = Site::new("", &image);
    site.write("c.toml", "[[role]]\nname = 'a'\nimage = 'tiny'\nlog = [{ matches = '^hello$', violates = 'silence' }]\nclient = true");
    site.run("run c.toml --image image.tar --seeds 1").expect(1, "it logged `hello`");
    site.write("c.toml", "[[role]]\nname = 'a'\nimage = 'tiny'\ncommand = ['sh']");
    site.run("run c.toml --seeds 1").expect(254, "a: $PATH/sh cannot be started");
}

#[test]
fn layers_merge_replace_and_white_out_wherever_the_whiteout_comes() {
    let lower = ["w/gone", "w/kept", "o/old", "o/deep/old", "swap/x", "real/a"]
        .iter()
        .fold(Layer::default(), |it, path| it.file(path, "1"));
    let upper = Layer::default()
        .file("./w/.wh.gone", "")
        .file("o/deep/new", "2")
        .file("o/.wh..wh..opq", "")
        .file("swap", "now a file")
        .file("via/b", "3")
        .entry(EntryType::Link, "w/twin", (0, 0), b"w/kept");
    let image = Image::new("db").with(lower.link("via", "/real")).with(upper);
    let script = "echo /w/* /o/* /o/deep/* /real/* $(cat /swap); echo 2 > /w/twin; echo $(stat -c %h /w/kept) links $(cat /w/kept)";
    let lines = ["/w/kept /w/twin /o/deep /o/deep/new /real/a /real/b now a file", "2 links 2"];
    assert_in_order(&Site::of_script(script, "", &image).story(""), &lines);
}

#[test]
fn a_failure_replays_from_another_folder_and_store_and_names_what_has_changed() {
    let script = "echo $(cat /conf /proc/self/maps | while read -r l; do echo ${#l}; done) $RANDOM; exit $(cat /status)";
    let build = |status| Image::new("db").with(Layer::default().file("status", status));
    let [first, second] =
        [(); 2].map(|()| Site::of_script(script, "volumes: ['./conf:/conf:ro']", &build("1")));
    for site in &[&first, &second] {
        site.write("conf", "x");
    }
    first.run("run compose.yaml --image image.tar --seeds 1").expect(1, "--cluster compose.yaml");
    let failure = first
        .path("misrule-out/compose/failures")
        .read_dir()
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let stored: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&failure).unwrap()).unwrap();
    let inputs: Vec<_> = stored["inputs"].as_object().unwrap().keys().collect();
    assert_eq!(
        inputs,
        ["file {here}/compose.yaml", "file {here}/conf", "image db", "kernel", "processor"]
    );
    let replay = |options| {
        let mut command = second
            .command(&format!("replay {} --cluster compose.yaml{options}", failure.display()));
        ran(command.env("MISRULE_STORE", second.path("a/longer/path/to/a/store")))
    };
    replay("").expect(254, "which was sha256:");
    let text = replay(" --image image.tar").expect(1, "no-panic").text.clone();
    assert!(!text.contains("changed") && !text.contains("differ"), "{text}");
    second.write("fixed.tar", build("0").saved(<[u8]>::to_vec));
    replay(" --image fixed.tar").expect(0, "the image db (it was sha256:");
    replay("").expect(1, "no-panic");
}

#[test]
fn an_upgrade_changes_the_image_and_keeps_only_the_volumes() {
    let version = |name, text| {
        Image::new(name)
            .with(Layer::default().file("version", text))
            .configured(json!({"Volumes": {"/data": {}}}))
    };
    let script =
        "echo runs $(cat /version) with /data/* /tmp/*; touch /data/kept /tmp/lost; sleep 1000";
    let site = Site::of_script(
        script,
        "init: true, x-misrule: {upgrade: {at: 1s, image: 'db:2'}}",
        &version("db:1", "one"),
    );
    site.write("two.tar", version("db:2", "two").saved(<[u8]>::to_vec));
    assert_in_order(
        &site.story(" --image two.tar"),
        &["runs one with /data/* /tmp/*", "runs two with /data/kept /tmp/*"],
    );
}
