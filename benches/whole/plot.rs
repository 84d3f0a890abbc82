//! The plot in `docs/performance.md`.

use std::fmt::Write;

use crate::race::Standing;

/// The layout, in pixels.
const WIDTH: usize = 800;
const LEFT: usize = 120;
const PANEL: usize = 340;
const FULL_BAR: f64 = 280.0;
const ROW: usize = 20;

type Measure = (&'static str, fn(&Standing) -> f64);

const MEASURES: [Measure; 2] = [
    ("Gbit/s (more is better)", |standing| standing.gigabits_a_second),
    ("CPU-seconds a GiB (less is better)", |standing| standing.cpu_seconds_a_gib),
];

/// For each race, a panel of bars for each measure, with `mesa` picked out.
pub(crate) fn draw(races: &[(&str, Vec<Standing>)]) -> Result<String, std::fmt::Error> {
    let (mut body, mut y) = (String::new(), ROW);
    for (panel, (title, _)) in MEASURES.into_iter().enumerate() {
        writeln!(
            body,
            "<text x='{}' y='{y}' font-weight='bold'>{title}</text>",
            LEFT + panel * PANEL
        )?;
    }
    for (name, standings) in races {
        y += ROW * 3 / 2;
        writeln!(body, "<text x='16' y='{y}' font-weight='bold'>{name}</text>")?;
        for standing in standings {
            y += ROW;
            writeln!(body, "<text x='16' y='{y}'>{}</text>", standing.name)?;
            let fill = if standing.name.starts_with("mesa") { "#0072b2" } else { "#999999" };
            for (panel, (_, measure)) in MEASURES.into_iter().enumerate() {
                let largest = standings.iter().map(measure).fold(f64::MIN_POSITIVE, f64::max);
                let (x, top, value) = (LEFT + panel * PANEL, y - 12, measure(standing));
                let width = (value / largest * FULL_BAR) as usize;
                writeln!(
                    body,
                    "<rect x='{x}' y='{top}' width='{width}' height='15' fill='{fill}'/>"
                )?;
                writeln!(body, "<text x='{}' y='{y}'>{value:.2}</text>", x + width + 6)?;
            }
        }
    }
    let height = y + ROW;
    Ok(format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='{WIDTH}' height='{height}' fill='white'/>\n{body}</svg>\n"
    ))
}
