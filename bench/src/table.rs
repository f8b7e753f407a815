//! Markdown tables, ready for the docs.

pub fn print(title: &str, header: &[&str], rows: &[Vec<String>]) {
    let header: Vec<String> = header.iter().map(|&name| name.to_owned()).collect();
    let width = |column: usize| {
        rows.iter()
            .chain([&header])
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let rule: Vec<String> = (0..header.len()).map(|column| "-".repeat(width(column))).collect();
    println!("\n{title}\n");
    for row in [&header, &rule].into_iter().chain(rows) {
        let cells: Vec<String> = (0..header.len())
            .map(|column| format!("{:1$}", row.get(column).map_or("", String::as_str), width(column)))
            .collect();
        println!("| {} |", cells.join(" | "));
    }
}

pub fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}
