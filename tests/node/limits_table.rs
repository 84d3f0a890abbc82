//! The manual's tables of limits, rates and timers, against the code.

use std::fs;
use std::path::Path;

const SECOND: u64 = 1000;

#[test]
fn every_row_matches_its_constant() {
    let page = read("docs/limits.md");
    let is_heading = |line: &str| line.starts_with("|-") || line.ends_with("| Constant |");
    let rows: Vec<_> = page.lines().filter(|it| it.starts_with('|') && !is_heading(it)).collect();
    assert!(rows.len() > 120);
    for row in rows {
        let cells: Vec<_> = row.trim_matches('|').split('|').map(str::trim).collect();
        let is_figure = |cell: &&&str| cell.starts_with(|it: char| it.is_ascii_digit());
        let in_manual: Vec<_> =
            cells[1..].iter().take_while(is_figure).map(|it| stated(it)).collect();

        let mut names = cells.last().unwrap().split('`').skip(1).step_by(2);
        let source = read(names.next().expect(row));
        let in_code: Vec<_> = names.flat_map(|constant| defined(&source, constant)).collect();
        assert!(!in_code.is_empty(), "{row}");
        assert_eq!(in_manual, in_code, "{row}");
    }
}

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).expect(name)
}

/// A figure of the manual. Sizes come back in bytes, and times in milliseconds.
fn stated(text: &str) -> u64 {
    let (digits, unit) = text.split_once(' ').unwrap_or((text, ""));
    let scale = match unit {
        "" | "ms" => 1,
        "s" => SECOND,
        "KiB" => 1 << 10,
        "MiB" => 1 << 20,
        "GiB" => 1 << 30,
        _ => panic!("unknown unit in {text}"),
    };
    number(digits) * scale
}

/// A constant's value in the same units, or the value of each of its fields.
fn defined(source: &str, constant: &str) -> Vec<u64> {
    let (_, rest) = source.split_once(&format!("const {constant}:")).expect(constant);
    let value = rest.split(['=', ';']).nth(1).unwrap();
    if let Some(fields) = value.split(['{', '}']).nth(1) {
        return fields.split(',').map(|it| evaluate(it.split_once(':').unwrap().1)).collect();
    }
    let is_seconds = value.contains("from_secs") || constant.ends_with("_SECONDS");
    let argument = value.split(['(', ')']).nth(1).unwrap_or(value);
    vec![evaluate(argument) * if is_seconds { SECOND } else { 1 }]
}

fn evaluate(expression: &str) -> u64 {
    let factor = |it: &str| if it.trim() == "TICKS_A_SECOND" { SECOND } else { number(it) };
    match expression.split_once("<<") {
        Some((base, shift)) => number(base) << number(shift),
        None => expression.split('*').map(factor).product(),
    }
}

fn number(digits: &str) -> u64 {
    digits.trim().trim_end_matches(".0").replace([',', '_'], "").parse().expect(digits)
}
