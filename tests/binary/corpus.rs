//! `misrule check` on public histories whose verdicts are known.

use std::path::PathBuf;

use crate::sandbox::Sandbox;

#[test]
#[ignore = "needs the public histories, in $MISRULE_HISTORIES or ../shared/histories"]
fn every_public_history_gets_its_verdict() {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared/histories");
    let folder = std::env::var_os("MISRULE_HISTORIES").map_or_else(beside, PathBuf::from);
    let folder = folder.canonicalize().unwrap();
    let manifest = std::fs::read_to_string(folder.join("manifest.tsv")).unwrap();
    let (sandbox, mut wrong) = (Sandbox::new(), Vec::new());
    for row in manifest.lines().skip(1) {
        let fields: Vec<_> = row.split('\t').collect();
        let [file, _, model, level, expected, anomalies, options, ..] = fields[..] else {
            panic!("a short row: {row}");
        };
        let mut command = sandbox.command(&format!("check --json --model {model}"));
        command.arg(folder.join(file));
        if level != "-" {
            command.args(["--consistency", level]);
        }
        if model == "multi-register" {
            command.args(["--initial", "{:x 0 :y 0}"]);
        }
        let output = command.output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let is_right = match (expected, output.status.code().unwrap()) {
            (_, status) if options.contains("unwritten-reads") => {
                status == 1 && said.contains("nobody wrote")
            }
            ("invalid", 1) => {
                anomalies == "-" || said.contains(&format!(r#""anomalies":["{anomalies}"]"#))
            }
            ("valid", 0) | ("parses", 0 | 1) => true,
            _ => false,
        };
        wrong.extend((!is_right).then(|| format!("{file} is {expected}, but: {said}")));
    }
    assert!(manifest.lines().count() > 100 && wrong.is_empty(), "{}", wrong.join("\n"));
}
