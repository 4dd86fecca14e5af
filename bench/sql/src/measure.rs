//! Time and memory of statements.

use std::thread;
use std::time::{Duration, Instant};

use pg_test::{Database, Session, quote_literal};

/// The query as SELECT DISTINCT, with each row made into `jsonb`.
pub fn plain(query: &str) -> String {
    format!("SELECT count(to_jsonb(q)) FROM ({}) q", query.replacen("SELECT", "SELECT DISTINCT", 1))
}

/// The query's frequencies; `arguments` is empty or starts with a comma.
pub fn frequencies(query: &str, arguments: &str) -> String {
    format!(
        "SELECT count(answer), count(*) FILTER (WHERE method <> 'exact') FROM ocqa.repair_frequency({}{arguments})",
        quote_literal(query)
    )
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The median seconds of each statement, run in turns: 3 times, quick ones up to 21, and very slow ones once.
pub fn side_by_side<const N: usize>(db: &mut Session, statements: [&str; N]) -> [f64; N] {
    let mut times: [Vec<f64>; N] = [const { Vec::new() }; N];
    let (start, mut rounds) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(if rounds < 3 { 10 } else { 1 }) && rounds < 21 {
        for (statement, times) in statements.iter().zip(&mut times) {
            times.push(seconds(|| db.run(statement)));
        }
        rounds += 1;
    }
    times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[(times.len() - 1) / 2]
    })
}

/// The first row of a statement in a new session, and the peak of that backend's private memory in MB.
pub fn peak(db: &Database, statement: &str) -> (Vec<String>, f64) {
    peak_of(db, |session| session.rows(statement).remove(0))
}

/// The same for any work.
pub fn peak_of<T: Send>(db: &Database, work: impl FnOnce(&mut Session) -> T + Send) -> (T, f64) {
    let mut session = db.connect();
    let status = format!("/proc/{}/status", session.pid());
    let resident = || -> Option<f64> {
        let status = std::fs::read_to_string(&status).ok()?;
        status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?.split_whitespace().next()?.parse().ok()
    };
    thread::scope(|scope| {
        let running = scope.spawn(|| work(&mut session));
        let mut kilobytes = 0f64;
        while !running.is_finished() {
            kilobytes = kilobytes.max(resident().unwrap_or(0.0));
            thread::sleep(Duration::from_millis(1));
        }
        (running.join().expect("the statement succeeds"), kilobytes / 1024.0)
    })
}

pub fn table(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn milliseconds(seconds: f64) -> String {
    format!("{:.*}", usize::from(seconds < 0.1), seconds * 1e3)
}
