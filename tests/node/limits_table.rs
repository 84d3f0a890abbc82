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
    let page = read("docs/limits.md");
    let table = page.lines().skip_while(|line| !line.ends_with("| Constant |")).skip(2);
    let rows = table.take_while(|line| line.starts_with('|'));
    let rows: Vec<_> = rows.filter(|row| !row.starts_with("| **")).collect();
    assert!(rows.len() > 70);
    for row in rows {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let names: Vec<_> = cells[4].split('`').collect();
        assert_eq!(stated(cells[2]), defined(names[1], names[3]), "{row}");
    }
}

/// Each of these is defined in the unit that it is stated in.
#[test]
fn every_constant_of_the_extensions_is_as_stated() {
    let first_number = |text: &str| {
        let mut words = text.split(|it: char| !it.is_ascii_digit() && !",_".contains(it));
        number(words.find(|word| word.starts_with(|it: char| it.is_ascii_digit())).unwrap())
    };
    let page = read("docs/reference/extensions.md");
    let (_, table) = page.split_once("## Constants").unwrap();
    let rows: Vec<_> = table.lines().filter(|line| line.starts_with('|')).skip(2).collect();
    assert!(rows.len() > 10);
    for row in rows {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let names: Vec<_> = cells[3].split('`').collect();
        let source = read(names[1]);
        let (_, rest) = source.split_once(&format!("const {}:", names[3])).expect(row);
        let value = rest.split(['=', ';']).nth(1).unwrap();
        assert_eq!(first_number(cells[2]), first_number(value), "{row}");
    }
}
