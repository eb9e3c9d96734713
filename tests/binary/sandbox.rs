//! Runs the binary in an empty folder.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub struct Sandbox(TempDir);

pub struct Ran {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Sandbox {
        Sandbox(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `arguments` are split as a shell would split them.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_misrule"));
        command.args(shlex::split(arguments).unwrap()).current_dir(self.0.path());
        // These tests may themselves run on GitHub Actions.
        command.env_remove("GITHUB_ACTIONS").env_remove("GITHUB_STEP_SUMMARY");
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran {
            status: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// What `--json` prints. The exit status must match its verdict.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let Ran { status, stdout, stderr } = self.run(&format!("{arguments} --json"));
        let json: Value =
            serde_json::from_str(&stdout).unwrap_or_else(|_| panic!("{arguments}: {stderr}"));
        let expected =
            ["holds", "violated", "unknown"].iter().position(|verdict| json["verdict"] == *verdict);
        assert_eq!(status as usize, expected.unwrap_or(0), "{arguments}: {stderr}");
        json
    }

    /// The command must exit with 254, and say each of `words`.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, words: &[&str]) {
        let Ran { status, stderr, .. } = self.run(arguments);
        assert!(
            status == 254 && words.iter().all(|word| stderr.contains(word)),
            "{arguments}: {status} {stderr}"
        );
    }
}
