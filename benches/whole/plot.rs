//! The plot in `docs/performance.md`.

use std::fmt::Write;

use crate::race::Standing;

/// The layout, in pixels.
const WIDTH: usize = 800;
const TOP: usize = 44;
const LEFT: usize = 70;
const PANEL: usize = 365;
const FULL_BAR: f64 = 290.0;
const ROW: usize = 28;

type Measure = (&'static str, fn(&Standing) -> f64);

const MEASURES: [Measure; 2] = [
    ("Gbit/s (more is better)", |standing| standing.gigabits_a_second),
    ("CPU-seconds a GiB (less is better)", |standing| standing.cpu_seconds_a_gib),
];

/// A panel of bars for each measure, with the first contender picked out.
pub(crate) fn draw(standings: &[Standing]) -> Result<String, std::fmt::Error> {
    let height = TOP + standings.len() * ROW + 10;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='{WIDTH}' height='{height}' fill='white'/>\n"
    );
    for (row, standing) in standings.iter().enumerate() {
        writeln!(svg, "<text x='16' y='{}'>{}</text>", TOP + row * ROW + 15, standing.name)?;
    }
    for (panel, (title, measure)) in MEASURES.into_iter().enumerate() {
        let x = LEFT + panel * PANEL;
        writeln!(svg, "<text x='{x}' y='{}' font-weight='bold'>{title}</text>", TOP - 14)?;
        let largest = standings.iter().map(measure).fold(f64::MIN_POSITIVE, f64::max);
        for (row, value) in standings.iter().map(measure).enumerate() {
            let (y, width) = (TOP + row * ROW, (value / largest * FULL_BAR) as usize);
            let fill = if row == 0 { "#0072b2" } else { "#999999" };
            writeln!(svg, "<rect x='{x}' y='{y}' width='{width}' height='20' fill='{fill}'/>")?;
            writeln!(svg, "<text x='{}' y='{}'>{value:.2}</text>", x + width + 6, y + 15)?;
        }
    }
    Ok(svg + "</svg>\n")
}
