//! Splits a rule into SQL's tokens, far enough to find its own words, commas and parentheses.
//!
//! PostgreSQL parses what lies between them, so a mistake here can only refuse a rule.

use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Word,
    QuotedName,
    Operator,
    /// `$1`.
    Parameter,
    /// A constant, or a mark such as a comma.
    Other,
}

#[derive(Clone)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub span: Range<usize>,
}

impl Token<'_> {
    /// Whether it is this key word or mark.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    /// The name that it stands for.
    pub fn name(&self) -> Option<String> {
        match self.kind {
            Kind::Word => Some(self.text.to_ascii_lowercase()),
            Kind::QuotedName => Some(self.text[1..].strip_suffix('"')?.replace("\"\"", "\"")),
            _ => None,
        }
    }
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// The end of the quoted text that starts at `open`.
fn quoted(bytes: &[u8], open: usize, escapes: bool) -> usize {
    let mut at = open + 1;
    while at < bytes.len() {
        match (bytes[at] == bytes[open], bytes.get(at + 1) == Some(&bytes[open])) {
            (true, false) => return at + 1,
            (doubled, _) => at += 1 + usize::from(doubled || escapes && bytes[at] == b'\\'),
        }
    }
    bytes.len()
}

/// The end of a comment that may hold others, or `None` if it has none.
fn comment(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0;
    loop {
        (depth, at) = match bytes.get(at..at + 2)? {
            b"/*" => (depth + 1, at + 2),
            b"*/" => (depth - 1, at + 2),
            _ => (depth, at + 1),
        };
        if depth == 0 {
            return Some(at);
        }
    }
}

pub fn tokens(text: &str) -> Vec<Token<'_>> {
    let (bytes, mut tokens, mut at) = (text.as_bytes(), Vec::new(), 0);
    let run = |from: usize, within: &dyn Fn(usize) -> bool| {
        (from..bytes.len()).find(|&at| !within(at)).unwrap_or(bytes.len())
    };
    let is_operator = |at: usize| {
        b"+-*/<>=~!@#%^&|`?".contains(&bytes[at])
            && !bytes[at..].starts_with(b"--")
            && !bytes[at..].starts_with(b"/*")
    };
    while at < bytes.len() {
        let (kind, end) = match bytes[at..] {
            [byte, ..] if byte.is_ascii_whitespace() => (None, at + 1),
            [b'-', b'-', ..] => (None, run(at, &|at| !matches!(bytes[at], b'\n' | b'\r'))),
            [b'/', b'*', ..] => {
                comment(bytes, at).map_or((Some(Kind::Other), bytes.len()), |end| (None, end))
            }
            [b'"', ..] => (Some(Kind::QuotedName), quoted(bytes, at, false)),
            [b'\'', ..] => (Some(Kind::Other), quoted(bytes, at, false)),
            [b'e' | b'E', b'\'', ..] => (Some(Kind::Other), quoted(bytes, at + 1, true)),
            [b'$', b'0'..=b'9', ..] => (Some(Kind::Parameter), run(at + 1, &|at| bytes[at].is_ascii_digit())),
            [b'$', ..] => {
                let last = run(at + 1, &|at| is_in_word(bytes[at]));
                let tag = text.get(at..=last).filter(|tag| tag.ends_with('$'));
                let close = |tag: &str| {
                    text[last + 1..].find(tag).map_or(bytes.len(), |close| last + 1 + close + tag.len())
                };
                (Some(Kind::Other), tag.map_or(at + 1, close))
            }
            [byte, ..] if is_in_word(byte) => {
                (Some(Kind::Word), run(at, &|at| is_in_word(bytes[at]) || bytes[at] == b'$'))
            }
            _ if is_operator(at) => (Some(Kind::Operator), run(at, &is_operator)),
            _ => (Some(Kind::Other), at + 1),
        };
        tokens.extend(kind.map(|kind| Token { kind, text: &text[at..end], span: at..end }));
        at = end;
    }
    tokens
}
