//! The process's surroundings: its output streams, its arguments, and Ctrl-C.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use indicatif::{ProgressBar, ProgressStyle};

use crate::Error;
use crate::report::shell_words;
use crate::wording::printable;

/// Writes results. A reader that has gone, as `head` does, is no error.
pub(super) fn print(text: &str) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Input(format!("standard output: {cause}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "warning: {}", printable(text));
}

/// Prints an error, and gives its exit status.
pub(super) fn complain(error: &Error) -> u8 {
    let _ = writeln!(io::stderr(), "error: {}", printable(&error.to_string()));
    error.exit_code()
}

/// It draws itself only if standard error is a terminal.
pub(super) fn progress_bar(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} runs, {eta} left");
    ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Like [`progress_bar`], for work whose size is not known.
pub(super) fn counter(things: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {human_pos} {msg}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::new_spinner().with_style(style).with_message(things)
}

/// How this binary was started, so that a printed command works in the same shell.
pub(super) fn program() -> String {
    std::env::args_os()
        .next()
        .map_or_else(|| "misrule".to_owned(), |name| name.to_string_lossy().into_owned())
}

pub(super) fn command_line() -> String {
    let words: Vec<_> =
        std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    shell_words(words.iter().map(|word| &**word))
}

/// Set by Ctrl-C or a request to terminate. A second one ends the process at once.
pub(super) fn interrupt() -> Arc<AtomicBool> {
    static FLAG: OnceLock<Arc<AtomicBool>> = OnceLock::new();
    Arc::clone(FLAG.get_or_init(|| {
        let flag = Arc::new(AtomicBool::new(false));
        let raised = Arc::clone(&flag);
        // This fails only if the user's binary has a handler of its own, which is then left alone.
        let _ = ctrlc::set_handler(move || {
            if raised.swap(true, Ordering::Relaxed) {
                std::process::exit(130);
            }
        });
        flag
    }))
}
