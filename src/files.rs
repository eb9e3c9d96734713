//! Reading text as people save it, and writing files whole or not at all.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tempfile::NamedTempFile;

use crate::Error;

/// Reads a text file in any usual encoding, refusing one of more than `bytes_max` bytes.
pub(crate) fn read_text(path: &Path, bytes_max: u64) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(bytes_max + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::in_file(path, cause))?;
    if bytes.len() as u64 > bytes_max {
        return Err(Error::in_file(
            path,
            format!("larger than the limit of {} MiB", bytes_max >> 20),
        ));
    }
    Ok(decode(bytes))
}

/// Decodes UTF-8, UTF-16 or, failing those, Windows-1252, and turns every line ending into `\n`.
pub(crate) fn decode(bytes: Vec<u8>) -> String {
    let encoding = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding).or(match bytes[..] {
        [0, 1..=255, ..] => Some(UTF_16BE),
        [1..=255, 0, ..] => Some(UTF_16LE),
        _ => None,
    });
    let text = match encoding {
        Some(encoding) => encoding.decode(&bytes).0.into_owned(),
        None => String::from_utf8(bytes)
            .unwrap_or_else(|invalid| WINDOWS_1252.decode(invalid.as_bytes()).0.into_owned()),
    };
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}

fn temporary_in(folder: &Path) -> io::Result<NamedTempFile> {
    fs::create_dir_all(folder)?;
    let mut builder = tempfile::Builder::new();
    // The default is private to the owner, which would hide reports from a CI server's uploader.
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    builder.prefix(".misrule-").tempfile_in(folder)
}

fn staged(path: &Path, contents: &[u8]) -> io::Result<NamedTempFile> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let mut file = temporary_in(folder.unwrap_or(Path::new(".")))?;
    file.write_all(contents)?;

    Ok(file)
}

fn unwritable(path: &Path, cause: io::Error) -> Error {
    Error::in_file(path, format!("cannot write here: {}", io::Error::from(cause.kind())))
}

/// Replaces `path` in one step, so that a reader sees the old file or the new one.
pub(crate) fn write_whole(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Error> {
    staged(path, contents.as_ref())
        .and_then(|file| file.persist(path).map_err(|failed| failed.error))
        .map(drop)
        .map_err(|cause| unwritable(path, cause))
}

/// Like [`write_whole`], but leaves a file with other contents alone and returns `false`.
pub(crate) fn write_new(path: &Path, contents: impl AsRef<[u8]>) -> Result<bool, Error> {
    let contents = contents.as_ref();
    if let Ok(existing) = fs::read(path) {
        return Ok(existing == contents);
    }
    // Unlike a report, a failure file may be impossible to make again, so it is synced.
    let synced = |file: NamedTempFile| file.as_file().sync_all().map(|()| file);
    match staged(path, contents)
        .and_then(synced)
        .and_then(|file| file.persist_noclobber(path).map_err(|e| e.error))
    {
        Ok(_) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists && path.exists() => Ok(false),
        Err(cause) => Err(unwritable(path, cause)),
    }
}

/// Creates `folder` and proves that files can be made in it, before any work that could be lost.
pub(crate) fn ensure_writable(folder: &Path) -> Result<(), Error> {
    if folder.is_file() {
        return Err(Error::in_file(folder, "cannot write here: it is a file, not a folder"));
    }
    temporary_in(folder).map(drop).map_err(|cause| unwritable(folder, cause))
}

/// A file name made from a user's text, safe on every platform.
pub(crate) fn slug(text: &str) -> String {
    let words: Vec<_> =
        text.split(|c: char| !c.is_alphanumeric()).filter(|w| !w.is_empty()).collect();
    let slug: String = words.join("-").to_lowercase().chars().take(48).collect();
    if slug.is_empty() { "unnamed".to_owned() } else { slug }
}

/// The line, from 1, that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_encodings_decode_alike() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for bytes in [
            "\u{feff}a é\r\n".as_bytes().to_vec(),
            utf16("\u{feff}a é\n"),
            utf16("a é\r"),
            b"a \xe9\n".to_vec(),
        ] {
            assert_eq!(decode(bytes), "a é\n");
        }
    }

    #[test]
    fn a_new_file_never_replaces_a_different_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("failures/a.json");
        assert!(write_new(&path, "one").unwrap());
        assert!(write_new(&path, "one").unwrap());
        assert!(!write_new(&path, "two").unwrap());
        assert_eq!(fs::read_to_string(&path).unwrap(), "one");
    }

    #[test]
    fn a_slug_cannot_leave_its_folder() {
        assert_eq!(slug("../../Money is <conserved>"), "money-is-conserved");
    }
}
