//! The errors that the extension raises itself, and their SQLSTATEs.

use ocqa_engine::control::Stop;
use pgrx::PgSqlErrorCode as Code;

const UNSUPPORTED: &str = "pg_ocqa does not support ";

pub type Result<T> = std::result::Result<T, Error>;

/// An error report. Boxed, so that results stay small in loops over rows.
#[derive(Debug)]
pub struct Error(pub Box<Report>);

#[derive(Debug)]
pub struct Report {
    pub code: Code,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// A text of the user's, and the number of the character at fault in it, from 1.
    pub position: Option<(String, usize)>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self(Box::new(Report { code, message: message.into(), detail: None, hint: None, position: None }))
    }

    /// Valid SQL outside the supported class.
    pub fn unsupported(construct: impl AsRef<str>, hint: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("{UNSUPPORTED}{}", construct.as_ref()))
            .hint(hint)
    }

    pub fn argument(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    pub fn limit(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
    }

    pub fn denied(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
    }

    /// Two statements of one call saw different rows.
    pub fn unstable(relation: &str) -> Self {
        Self::new(
            Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
            format!("the rows of {relation} changed during the call"),
        )
        .hint("Try again. If the relation returns other rows each time it is read, copy it into a table.")
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    /// Points at a byte of a text.
    pub fn at(mut self, text: &str, byte: usize) -> Self {
        self.0.position = Some((text.to_owned(), text[..byte].chars().count() + 1));
        self
    }

    /// What an [`Error::unsupported`] names.
    pub fn construct(&self) -> Option<&str> {
        self.0.message.strip_prefix(UNSUPPORTED)
    }

    pub fn is_unsupported(&self) -> bool {
        self.0.code == Code::ERRCODE_FEATURE_NOT_SUPPORTED
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Canceled => Self::new(Code::ERRCODE_QUERY_CANCELED, "canceling statement"),
            Stop::Memory => Self::new(Code::ERRCODE_OUT_OF_MEMORY, "out of memory for repair frequencies")
                .detail("The call needs more than ocqa.memory_limit, or than the operating system grants.")
                .hint("Raise ocqa.memory_limit, or narrow the query with filters or fewer output columns."),
            Stop::ExactBudget => Self::limit("the exact method is past its budget of work").hint(
                "Use method => 'auto', which estimates what it cannot compute, or raise ocqa.exact_budget.",
            ),
            Stop::TooLarge(what) => Self::limit(format!("the computation is too large: {what}"))
                .hint("Use method => 'auto' and a larger epsilon, or narrow the query."),
        }
    }
}
