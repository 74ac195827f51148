//! The chart of the benchmark over all commands: a bar for each row, on a logarithmic scale.

const LEFT: f64 = 50.0;
const WIDTH: f64 = 690.0;
const TOP: f64 = 60.0;
/// The height of a doubling.
const OCTAVE: f64 = 45.0;
const SCALE: [f64; 7] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0];

/// A ratio that is off the scale is drawn at its end.
fn y_of(ratio: f64) -> f64 {
    let [least, .., most] = SCALE;
    TOP + OCTAVE * (most / ratio.clamp(least, most)).log2()
}

/// `ratios` are in ascending order.
pub fn draw(ratios: &[f64], mean: f64, peers: &str) -> String {
    let (right, count) = (LEFT + WIDTH, ratios.len());
    let grid = SCALE.map(|ratio| {
        let y = y_of(ratio);
        format!(
            r##"<path d="M{LEFT} {y}H{right}" stroke="#ddd"/><text x="44" y="{y}" dy="4" text-anchor="end">{ratio}×</text>"##
        )
    });
    let bars = |wins: bool| {
        let (step, base) = (WIDTH / count as f64, y_of(1.0));
        let chosen = ratios.iter().enumerate();
        let bar = |(index, &ratio): (usize, &f64)| {
            let x = LEFT + step * index as f64;
            format!("M{x:.2} {base}V{:.1}h{step:.2}V{base}z", y_of(ratio))
        };
        let chosen = chosen.filter(|(_, ratio)| (**ratio >= 1.0) == wins);
        chosen.map(bar).collect::<String>()
    };
    let (grid, losses, wins, mean_y) = (grid.join("\n"), bars(false), bars(true), y_of(mean));
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 365" font-family="sans-serif" font-size="13" fill="#222">
<rect width="760" height="365" fill="#fff"/>
<text x="{LEFT}" y="24" font-size="16" font-weight="bold">Requests for the same server CPU time</text>
<text x="{LEFT}" y="44">keylatch to the cheaper of {peers}; higher is better</text>
{grid}
<path d="{losses}" fill="#d1495b"/>
<path d="{wins}" fill="#2e86ab"/>
<path d="M{LEFT} {mean_y:.1}H{right}" stroke="#222" stroke-dasharray="5 4"/>
<text x="56" y="{mean_y:.1}" dy="-6">geometric mean {mean:.2}×</text>
<text x="395" y="352" text-anchor="middle">{count} rows of commands and sizes, from the worst to the best</text>
</svg>
"##
    )
}
