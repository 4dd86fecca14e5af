//! Runs the SQL examples of a Markdown page through one psql session.
//!
//! Each `sql` block must succeed. If a `text` block follows it with only blank lines between, that is
//! its output, notices included. A comment on the line before an `sql` block changes this:
//!
//! | comment | the block |
//! |---|---|
//! | `<!-- test: error -->` | must fail; its `text` block includes the error |
//! | `<!-- test: skip -->` | is not run |
//! | `<!-- test: varies -->` | must succeed, but its output is not compared |

use std::fs::{self, File};
use std::ops::Range;

use crate::{Database, scratch_directory};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Marker {
    None,
    Error,
    Skip,
    Varies,
}

struct Example {
    marker: Marker,
    /// Line ranges, without the fences.
    sql: Range<usize>,
    output: Option<Range<usize>>,
}

pub struct Page {
    lines: Vec<String>,
    examples: Vec<Example>,
}

/// What running a page showed.
#[derive(Debug)]
pub struct Outcome {
    /// Examples that failed but should not have, or the reverse.
    pub faults: Vec<String>,
    /// Examples whose output is not what the page shows.
    pub mismatches: Vec<String>,
    /// The page with the output that was seen.
    pub rewritten: String,
}

const END_OF_EXAMPLE: &str = "-- end of example --";

impl Page {
    pub fn parse(markdown: &str) -> Page {
        let lines: Vec<String> = markdown.lines().map(String::from).collect();
        let fences: Vec<usize> =
            (0..lines.len()).filter(|&i| lines[i].trim_start().starts_with("```")).collect();
        assert!(fences.len().is_multiple_of(2), "a code block is not closed");
        let blocks: Vec<(&str, Range<usize>)> =
            fences.chunks(2).map(|pair| (lines[pair[0]].trim(), pair[0] + 1..pair[1])).collect();

        let mut examples = Vec::new();
        for (index, (_, sql)) in blocks.iter().enumerate().filter(|(_, block)| block.0 == "```sql") {
            let before = lines[..sql.start - 1].iter().map(|line| line.trim()).rfind(|line| !line.is_empty());
            let marker = match before.and_then(|line| line.strip_prefix("<!-- test:")) {
                None => Marker::None,
                Some(" error -->") => Marker::Error,
                Some(" skip -->") => Marker::Skip,
                Some(" varies -->") => Marker::Varies,
                Some(other) => panic!("unknown marker before line {}:{other}", sql.start),
            };
            let output = blocks.get(index + 1).filter(|(fence, body)| {
                *fence == "```text"
                    && lines[sql.end + 1..body.start - 1].iter().all(|line| line.trim().is_empty())
            });
            if marker != Marker::Skip {
                examples.push(Example {
                    marker,
                    sql: sql.clone(),
                    output: output.map(|block| block.1.clone()),
                });
            }
        }
        Page { lines, examples }
    }

    /// The number of examples that [`Page::run`] runs.
    pub fn examples(&self) -> usize {
        self.examples.len()
    }

    /// Whether an example creates the extension, and so needs a database without it.
    pub fn creates_the_extension(&self) -> bool {
        let mut sql = self.examples.iter().flat_map(|example| &self.lines[example.sql.clone()]);
        sql.any(|line| line.contains("CREATE EXTENSION pg_ocqa"))
    }

    /// Leaves out all examples but the first.
    pub fn first_example_only(mut self) -> Page {
        self.examples.truncate(1);
        self
    }

    /// Runs the examples in order.
    pub fn run(&self, db: &Database) -> Outcome {
        let transcript = self.transcript(db);
        let mut printed =
            transcript.split_inclusive(&format!("{END_OF_EXAMPLE}\n")).collect::<Vec<_>>().into_iter();
        let (mut faults, mut mismatches, mut rewritten, mut copied) = (vec![], vec![], vec![], 0);
        for example in &self.examples {
            let place = format!("line {}", example.sql.start);
            let text = printed.next().unwrap_or_default();
            let Some(text) = text.trim_end().strip_suffix(END_OF_EXAMPLE) else {
                faults.push(format!("{place}: psql ended early\n{text}"));
                break;
            };
            let seen = tidy(text.lines());
            let failed = seen.lines().any(|line| {
                ["ERROR:", "invalid command \\", "error: "].iter().any(|start| line.starts_with(start))
            });
            if failed != (example.marker == Marker::Error) {
                faults.push(format!("{place} should {}:\n{seen}", if failed { "succeed" } else { "fail" }));
            }
            let Some(output) = example.output.clone().filter(|_| example.marker != Marker::Varies) else {
                continue;
            };
            let fence = &self.lines[output.start - 1];
            let indent = &fence[..fence.len() - fence.trim_start().len()];
            let shown =
                tidy(self.lines[output.clone()].iter().map(|line| line.strip_prefix(indent).unwrap_or(line)));
            if shown != seen {
                mismatches.push(format!("{place} shows:\n{shown}\nbut prints:\n{seen}"));
                rewritten.extend_from_slice(&self.lines[copied..output.start]);
                rewritten.extend(seen.lines().map(|line| format!("{indent}{line}").trim_end().to_owned()));
                copied = output.end;
            }
        }
        rewritten.extend_from_slice(&self.lines[copied..]);
        Outcome { faults, mismatches, rewritten: rewritten.join("\n") + "\n" }
    }

    /// All that psql prints, on both of its streams, with a line after each example.
    fn transcript(&self, db: &Database) -> String {
        let directory = scratch_directory();
        let mut script = String::from("\\set SHOW_CONTEXT never\n");
        for example in &self.examples {
            // The semicolon ends a last statement that lacks one.
            script +=
                &format!("{}\n;\n\\echo '{END_OF_EXAMPLE}'\n", self.lines[example.sql.clone()].join("\n"));
        }
        fs::write(directory.join("script"), script).expect("the sandbox is writable");
        let log = File::create(directory.join("output")).expect("the sandbox is writable");
        let mut psql = db.command("psql");
        psql.args(["-X", "-q"]).current_dir(crate::repository());
        psql.stdin(File::open(directory.join("script")).expect("the script was just written"));
        psql.stdout(log.try_clone().expect("a spare descriptor")).stderr(log).status().expect("psql runs");
        fs::read_to_string(directory.join("output")).expect("psql prints UTF-8")
    }
}

/// Joins lines, without the trailing blanks that editors drop.
fn tidy<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    lines.map(str::trim_end).collect::<Vec<_>>().join("\n").trim_matches('\n').to_owned()
}
