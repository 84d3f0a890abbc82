//! The settings file in a pier. Each key is a flag of `mesa run`, so the two cannot drift apart.

use std::ffi::OsString;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches};
use toml::de::{DeTable, DeValue};

const FILE_NAME: &str = "mesa.toml";
const MAX_FILE_BYTES: u64 = 64 << 10;

/// The pier remembers its identity. And the keyholder can write to the pier, so nothing there may
/// loosen its sandbox.
const FLAGS_ONLY: [&str; 5] = ["fake", "key-file", "no-sandbox", "pier", "help"];

/// The flags that the pier's settings add to those `given` to `run`.
pub(crate) fn flags(pier: &Path, run: &clap::Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    let path = pier.join(FILE_NAME);
    let mut bytes = Vec::new();
    match File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(Vec::new())
        }
        Err(error) => bail!("cannot read {}: {error}; check that you own the pier", path.display()),
        Ok(_) => parse(&bytes, run, given).map_err(|error| anyhow!("{}: {error}", path.display())),
    }
}

fn parse(bytes: &[u8], run: &clap::Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is over {} KiB; shorten it",
        MAX_FILE_BYTES >> 10
    );
    let text =
        mesa_wire::saved_lines(bytes).map_err(|error| anyhow!("{error}; save it as UTF-8"))?;
    let line_of =
        |offset: usize| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let table = DeTable::parse(&text).map_err(|error| {
        anyhow!("line {}: {}", line_of(error.span().map_or(0, |span| span.start)), error.message())
    })?;
    let mut flags = Vec::new();
    for (key, value) in table.get_ref() {
        let (arg, words) = setting(run, key.get_ref(), value.get_ref())
            .map_err(|error| anyhow!("line {}: {error}", line_of(key.span().start)))?;
        if given
            .value_source(arg.get_id().as_str())
            .is_none_or(|source| source == ValueSource::DefaultValue)
        {
            flags.extend(words.into_iter().map(OsString::from));
        }
    }
    Ok(flags)
}

/// The flag that a key names, and the words that give it this value.
fn setting<'a>(
    run: &'a clap::Command,
    key: &str,
    value: &DeValue<'_>,
) -> Result<(&'a Arg, Vec<String>)> {
    let name = key.replace('_', "-");
    ensure!(!FLAGS_ONLY.contains(&name.as_str()), "`{key}` can be given only as a flag; remove it");
    let Some(arg) = run.get_arguments().find(|arg| arg.get_long() == Some(&name)) else {
        let known =
            run.get_arguments().filter_map(Arg::get_long).filter(|long| !FLAGS_ONLY.contains(long));
        bail!("there is no setting `{key}`; use one of {}", known.collect::<Vec<_>>().join(", "));
    };
    let word = |value: &DeValue<'_>| match (value, arg.get_action().takes_values()) {
        (DeValue::Boolean(is_set), false) => Ok(is_set.then(|| format!("--{name}"))),
        (_, false) => bail!("`{key}` must be true or false"),
        (DeValue::String(text), true) => Ok(Some(format!("--{name}={text}"))),
        (DeValue::Integer(number), true) => Ok(Some(format!("--{name}={number}"))),
        (_, true) => bail!("`{key}` must be a whole number, or text in quotes"),
    };
    let words: Result<Vec<_>> = match value {
        DeValue::Array(values) => values.iter().map(|value| word(value.get_ref())).collect(),
        value => word(value).map(|word| vec![word]),
    };
    let words: Vec<String> = words?.into_iter().flatten().collect();
    match run.clone().no_binary_name(true).try_get_matches_from(&words) {
        Err(error) if error.kind() != clap::error::ErrorKind::MissingRequiredArgument => {
            bail!("{}", crate::one_line(&error))
        }
        _ => Ok((arg, words)),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn load(file: &[u8], given: &[&str]) -> Result<Vec<OsString>, String> {
        let run = crate::Command::command().find_subcommand("run").unwrap().clone();
        let given = run.clone().no_binary_name(true).get_matches_from(given);
        parse(file, &run, &given).map_err(|error| error.to_string())
    }

    const FILE: &str =
        "# tuning\ncache_size = \"8MiB\"\nno-offload = true\nsocket-buffer = 65_536\n";

    #[test]
    fn settings_become_flags_unless_the_flag_was_given() {
        let flags = load(FILE.as_bytes(), &[]).unwrap();
        assert_eq!(flags, ["--cache-size=8MiB", "--no-offload", "--socket-buffer=65536"]);
        assert_eq!(load(FILE.as_bytes(), &["--cache-size=9M"]).unwrap(), flags[1..]);
    }

    #[test]
    fn a_file_saved_on_windows_loads_the_same() {
        let text = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [text.as_bytes(), &utf16] {
            assert_eq!(load(saved, &[]), load(FILE.as_bytes(), &[]));
        }
    }

    #[test]
    fn a_mistake_names_its_line() {
        for (line, cause) in [
            ("cach-size = 1", "no setting `cach-size`"),
            ("frame-size = \"3MiB\"", "a power of two"),
            ("no-sandbox = true", "only as a flag"),
            ("congestion = bbr", "quoted"),
        ] {
            let error = load(format!("{FILE}{line}").as_bytes(), &[]).unwrap_err();
            assert!(error.starts_with("line 5: ") && error.contains(cause), "{error}");
        }
    }
}
