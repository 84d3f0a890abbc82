//! The manual's table of limits, against the code.

use std::fs;
use std::path::Path;

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

fn number(digits: &str) -> u64 {
    digits
        .trim()
        .trim_end_matches(".0")
        .replace([',', '_'], "")
        .parse()
        .unwrap_or_else(|_| panic!("{digits}"))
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
    check_table("docs/limits.md");
    check_table("docs/legacy.md");
}

fn check_table(page: &str) {
    let page = read(page);
    let table = page.lines().skip_while(|line| !line.ends_with("| Constant |")).skip(2);
    let rows: Vec<_> = table.take_while(|line| line.starts_with('|')).collect();
    assert!(rows.len() > 20);
    for row in rows {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let names: Vec<_> = cells[4].split('`').collect();
        assert_eq!(stated(cells[2]), defined(names[1], names[3]), "{row}");
    }
}
