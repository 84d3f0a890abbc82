//! The manual's table of limits, against the code.

use std::fs;
use std::path::Path;

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

fn number(digits: &str) -> u64 {
    digits.trim().replace([',', '_'], "").parse().unwrap_or_else(|_| panic!("{digits}"))
}

fn stated(text: &str) -> u64 {
    let (digits, unit) = text.split_once(' ').unwrap_or((text, ""));
    number(digits)
        << (10 * ["", "KiB", "MiB", "GiB"].iter().position(|&known| known == unit).unwrap())
}

fn defined(file: &str, constant: &str) -> u64 {
    let source = read(file);
    let (_, rest) = source.split_once(&format!("const {constant}:")).expect(constant);
    let value = rest.split(['=', ';']).nth(1).unwrap().trim();
    let value = value.trim_start_matches("NonZeroUsize::new(").trim_end_matches(").unwrap()");
    match value.split_once("<<") {
        Some((base, shift)) => number(base) << number(shift),
        None => value.split('*').map(number).product(),
    }
}

#[test]
fn every_row_matches_its_constant() {
    let page = read("docs/limits.md");
    let rows: Vec<_> = page.lines().filter(|line| line.starts_with('|')).skip(2).collect();
    assert!(rows.len() > 30);
    for row in rows {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let names: Vec<_> = cells[4].split('`').collect();
        assert_eq!(stated(cells[2]), defined(names[1], names[3]), "{row}");
    }
}
