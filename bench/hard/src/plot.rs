//! An SVG plot of time against query length, on logarithmic axes, one panel for each family.

use std::fmt::{self, Write};

use ocqa_engine::request::Method;

use crate::METHODS;

pub struct Panel {
    pub title: String,
    /// For each number of tables, the seconds of each of [`METHODS`] that gave a result.
    pub points: Vec<(usize, [Option<f64>; 5])>,
}

const COLORS: [&str; 5] = ["#000000", "#0072b2", "#e69f00", "#009e73", "#d55e00"];
const TICKS: [&str; 6] = ["0.1 ms", "1 ms", "10 ms", "0.1 s", "1 s", "10 s"];
const PANEL: f64 = 260.0;
const LEFT: f64 = 55.0;
const WIDTH: f64 = 190.0;
const BOTTOM: f64 = 270.0;
const DECADE: f64 = 42.0;

pub fn svg(panels: &[Panel]) -> Result<String, fmt::Error> {
    let mut out = String::new();
    let width = PANEL * panels.len() as f64;
    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="345" font-family="sans-serif" font-size="12">"#
    )?;
    writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    for (index, panel) in panels.iter().enumerate() {
        writeln!(out, r#"<g transform="translate({} 0)">"#, LEFT + PANEL * index as f64)?;
        draw(&mut out, panel)?;
        writeln!(out, "</g>")?;
    }
    for (index, (method, color)) in METHODS.iter().zip(COLORS).enumerate() {
        writeln!(
            out,
            r#"<text x="{}" y="332" fill="{color}">● {}</text>"#,
            LEFT + 105.0 * index as f64,
            method.name()
        )?;
    }
    writeln!(
        out,
        r#"<text x="{}" y="332">A line ends where its method gave no result.</text>"#,
        LEFT + 525.0
    )?;
    writeln!(out, "</svg>")?;
    Ok(out)
}

fn draw(out: &mut String, panel: &Panel) -> fmt::Result {
    let (first, last) = (panel.points[0].0 as f64, panel.points[panel.points.len() - 1].0 as f64);
    let x = |tables: usize| WIDTH * (tables as f64 / first).ln() / (last / first).ln();
    let y = |seconds: f64| BOTTOM - DECADE * (seconds.log10() + 4.0).max(-0.1);
    let middle = WIDTH / 2.0;
    writeln!(
        out,
        r#"<text x="{middle}" y="22" text-anchor="middle" font-weight="bold">{}</text>"#,
        panel.title
    )?;
    writeln!(out, r#"<text x="{middle}" y="308" text-anchor="middle">tables</text>"#)?;
    for (decade, label) in TICKS.iter().enumerate() {
        let y = BOTTOM - DECADE * decade as f64;
        writeln!(
            out,
            r#"<path d="M0 {y}H{WIDTH}" stroke="gainsboro"/><text x="-8" y="{}" text-anchor="end">{label}</text>"#,
            y + 4.0
        )?;
    }
    for &(tables, _) in &panel.points {
        writeln!(out, r#"<text x="{:.1}" y="292" text-anchor="middle">{tables}</text>"#, x(tables))?;
    }
    for (method, color) in COLORS.iter().enumerate().rev() {
        let mut line = String::new();
        for (tables, seconds) in &panel.points {
            if let Some(seconds) = seconds[method] {
                write!(line, "{:.1},{:.1} ", x(*tables), y(seconds))?;
                writeln!(
                    out,
                    r#"<circle cx="{:.1}" cy="{:.1}" r="3" fill="{color}"/>"#,
                    x(*tables),
                    y(seconds)
                )?;
            }
        }
        let dashes = if METHODS[method] == Method::Auto { "4 4" } else { "none" };
        writeln!(
            out,
            r#"<polyline points="{line}" fill="none" stroke="{color}" stroke-width="1.5" stroke-dasharray="{dashes}"/>"#
        )?;
    }
    Ok(())
}
