//! Why one request failed, sorted by what to do about it.

use std::error::Error;
use std::io;

use hyper::StatusCode;

/// Of a server's answer only the code is kept: the rest may quote the request, with its key and token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("it stopped answering")]
    Stalled,
    /// No connection could be made.
    #[error("{0}")]
    Unreachable(String),
    /// The same request may well work.
    #[error("{0}")]
    Passing(String),
    /// It would not.
    #[error("{0}")]
    Final(String),
    #[error("{0}; {advice}", advice = advice(.0))]
    Denied(String),
    #[error("it does not support the request ({0})")]
    Unsupported(String),
    #[error("NoSuchBucket; make the bucket, or check its name and the endpoint")]
    NoBucket,
    #[error("it answers Not Found; check the endpoint")]
    Missing,
    #[error("the key is taken")]
    Taken,
    #[error("the object is too short")]
    OutOfRange,
}

const TOKEN: [&str; 4] = ["ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidSecurity"];
const REGION: [&str; 3] = ["AuthorizationHeaderMalformed", "PermanentRedirect", "301 Moved Permanently"];

fn advice(code: &str) -> &'static str {
    match code {
        "RequestTimeTooSkewed" => "set this machine's clock right",
        "InvalidAccessKeyId" => "check the key: AWS_ACCESS_KEY_ID or the profile, and the endpoint",
        "SignatureDoesNotMatch" => "check the secret key: AWS_SECRET_ACCESS_KEY or the profile",
        "AccessDenied" => "check the key, and that it may list, get, put and delete objects there",
        _ if TOKEN.contains(&code) => "renew the session token: AWS_SESSION_TOKEN or the profile",
        _ if REGION.contains(&code) => "set AWS_REGION, or the endpoint, to the bucket's region",
        _ => "check the keys: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the profile",
    }
}

fn printable(text: &str) -> String {
    text.trim_end_matches([':', ' ']).chars().filter(|c| !c.is_control()).take(200).collect()
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The innermost cause, without any document that it quotes.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let text = causes(error).last().unwrap_or(error).to_string();
    printable(text.split(['<', '{', '\n']).next().unwrap_or_default())
}

impl Failure {
    /// `status` is no success.
    pub fn of_answer(status: StatusCode, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
        let code = code.map(|(code, _)| printable(code)).filter(|code| !code.is_empty());
        let code = code.unwrap_or_else(|| status.to_string());
        match status.as_u16() {
            _ if TOKEN.contains(&&*code) || REGION.contains(&&*code) => Self::Denied(code),
            _ if ["RequestTimeTooSkewed", "InvalidAccessKeyId"].contains(&&*code) => Self::Denied(code),
            _ if code == "NoSuchBucket" => Self::NoBucket,
            _ if code == "NotImplemented" => Self::Unsupported(code),
            401 | 403 => Self::Denied(code),
            404 => Self::Missing,
            304 | 412 => Self::Taken,
            416 => Self::OutOfRange,
            501 => Self::Unsupported(code),
            300..=399 | 405 | 411 | 413 => Self::Final(code),
            // With 409, which says that a rival request is under way, and not how that will end.
            _ => Self::Passing(code),
        }
    }

    pub fn of(error: &object_store::Error) -> Self {
        if let Some(failure) = causes(error).find_map(|cause| cause.downcast_ref::<Self>()) {
            return failure.clone();
        }
        let errno = causes(error).find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
        match (error, errno) {
            (object_store::Error::NotFound { .. }, _) => Self::Missing,
            (object_store::Error::AlreadyExists { .. }, _) => Self::Taken,
            // What a filesystem without hard links says.
            (_, Some(libc::EPERM | libc::EOPNOTSUPP | libc::ENOSYS)) => Self::Unsupported(describe(error)),
            _ => Self::Passing(describe(error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, code: &str) -> Failure {
        let body = format!("<Error><Code>{code}</Code><Request>token:hush</Request></Error>");
        Failure::of_answer(StatusCode::from_u16(status).unwrap(), body.as_bytes())
    }

    #[test]
    fn a_denial_names_what_to_mend_and_quotes_nothing() {
        for (status, code, hint) in [
            (403, "SignatureDoesNotMatch", "secret key"),
            (403, "InvalidAccessKeyId", "AWS_ACCESS_KEY_ID"),
            (401, "Unauthorized", "AWS_ACCESS_KEY_ID"),
            (400, "InvalidToken", "token"),
            (400, "ExpiredToken", "token"),
            (403, "RequestTimeTooSkewed", "clock"),
            (301, "PermanentRedirect", "AWS_REGION"),
        ] {
            let failure = answer(status, code);
            let text = failure.to_string();
            assert!(
                matches!(failure, Failure::Denied(_)) && text.contains(hint) && !text.contains("hush"),
                "{text}"
            );
        }
    }

    #[test]
    fn what_may_pass_is_told_from_what_will_not() {
        for (status, code) in
            [(400, "RequestTimeout"), (409, "ConditionalRequestConflict"), (503, "SlowDown")]
        {
            assert_eq!(answer(status, code), Failure::Passing(code.into()));
        }
        assert!(matches!(answer(501, "NotImplemented"), Failure::Unsupported(_)));
        assert_eq!(
            (answer(404, "NoSuchKey"), answer(404, "NoSuchBucket")),
            (Failure::Missing, Failure::NoBucket)
        );
    }
}
