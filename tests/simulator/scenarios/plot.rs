//! The plot in `docs/reference/congestion.md`.

use std::fmt::Write;

use mesa_io_driver::Congestion;

use super::paths::{BENCHMARKS, share_of};

const CONTROLLERS: [(Congestion, &str, &str); 3] = [
    (Congestion::Bbr, "bbr (default)", "#0072b2"),
    (Congestion::NewReno, "newreno", "#e69f00"),
    (Congestion::Vere, "vere", "#999999"),
];

/// The layout, in pixels.
const WIDTH: usize = 800;
const TOP: usize = 84;
const LEFT: usize = 130;
const PANEL: usize = 335;
const FULL_BAR: f64 = 270.0;
const BAR: usize = 18;
const GROUP: usize = 72;

#[test]
#[ignore = "rewrites docs/reference/congestion.svg"]
fn plot() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/congestion.svg");
    std::fs::write(path, draw().unwrap()).unwrap();
}

fn draw() -> Result<String, std::fmt::Error> {
    let height = TOP + BENCHMARKS.len() * GROUP;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='{WIDTH}' height='{height}' fill='white'/>\n\
         <text x='16' y='28' font-size='15' font-weight='bold'>Share of the link in use</text>\n"
    );
    for (index, (_, name, colour)) in CONTROLLERS.into_iter().enumerate() {
        let x = LEFT + PANEL + index * 110;
        writeln!(svg, "<rect x='{x}' y='17' width='12' height='12' fill='{colour}'/>")?;
        writeln!(svg, "<text x='{}' y='28'>{name}</text>", x + 17)?;
    }
    for (panel, title) in ["Clean", "1% loss each way"].into_iter().enumerate() {
        let (x, y) = (LEFT + panel * PANEL, TOP - 14);
        writeln!(svg, "<text x='{x}' y='{y}' font-weight='bold'>{title}</text>")?;
    }
    for (row, (path, bytes)) in BENCHMARKS.into_iter().enumerate() {
        let (top, rate) = (TOP + row * GROUP, path.megabits_a_second);
        writeln!(svg, "<text x='16' y='{}'>{rate} Mbit/s</text>", top + 22)?;
        writeln!(svg, "<text x='16' y='{}'>{:?}</text>", top + 40, path.round_trip)?;
        for (panel, path) in [path, path.lossy()].into_iter().enumerate() {
            for (index, (congestion, _, colour)) in CONTROLLERS.into_iter().enumerate() {
                let share = share_of(path, bytes, congestion);
                draw_bar(&mut svg, LEFT + panel * PANEL, top + index * BAR, share, colour)?;
            }
        }
    }
    Ok(svg + "</svg>\n")
}

fn draw_bar(svg: &mut String, x: usize, y: usize, share: f64, colour: &str) -> std::fmt::Result {
    for (width, fill) in [(FULL_BAR, "#f0f0f0"), (share * FULL_BAR, colour)] {
        let size = format!("width='{width:.1}' height='{}'", BAR - 2);
        writeln!(svg, "<rect x='{x}' y='{y}' {size} fill='{fill}'/>")?;
    }
    let (x, y) = (x + FULL_BAR as usize + 48, y + 13);
    writeln!(svg, "<text x='{x}' y='{y}' text-anchor='end'>{:.1}%</text>", share * 100.0)
}
