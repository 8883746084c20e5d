//! An S3 client, set up from the `AWS_*` variables.

use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};

use super::error::{Error, Result};

/// Long enough to sit out a restart of the server.
const RETRY_FOR: Duration = Duration::from_secs(10);

/// Set to 1, lets the client ask the cloud it runs in for keys: a role, or the instance-metadata address.
const CLOUD_CREDENTIALS: &str = "ONCEFS_CLOUD_CREDENTIALS";

const KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];

/// The variables that `object_store` is given. It knows more, some of which turn conditional writes off.
const PASSED_ON: [&str; 12] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    "AWS_VIRTUAL_HOSTED_STYLE_REQUEST",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
];

/// Sends no request.
pub fn client(bucket: &str, variable: impl Fn(&str) -> Option<String>) -> Result<AmazonS3> {
    let variable = |name: &str| variable(name).filter(|value| !value.is_empty());

    let missing: Vec<_> = KEYS.into_iter().filter(|name| variable(name).is_none()).collect();
    if !missing.is_empty() && variable(CLOUD_CREDENTIALS).as_deref() != Some("1") {
        return Err(Error::Setup(format!(
            "no keys for S3: set {} (or {CLOUD_CREDENTIALS}=1 to use this machine's cloud role)",
            missing.join(" and ")
        )));
    }

    let mut builder = AmazonS3Builder::new().with_bucket_name(bucket);
    for name in PASSED_ON {
        let Some(value) = variable(name) else { continue };
        // The client panics on a value that fits in no header or host name.
        let fits = |c: char| match name.ends_with("REGION") {
            true => c.is_ascii_alphanumeric() || "-_".contains(c),
            false => c.is_ascii_graphic(),
        };
        if !value.chars().all(fits) {
            return Err(Error::Setup(format!("{name} holds a space, a newline or another stray character")));
        }
        let key: AmazonS3ConfigKey = name.to_ascii_lowercase().parse().map_err(unusable)?;
        builder = builder.with_config(key, value);
    }

    // Each call has a deadline that fits its size; one timeout for all would cut off a slow upload.
    let mut options = ClientOptions::new().with_timeout_disabled();
    let endpoints = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    if let Some((name, value)) = endpoints.into_iter().find_map(|name| Some((name, variable(name)?))) {
        let endpoint = reqwest::Url::parse(&value)
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()) && !url.authority().contains('@'))
            .filter(|url| url.as_str().chars().all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c)))
            .ok_or_else(|| Error::Setup(format!("{name} must look like https://HOST[:PORT]")))?;
        options = options.with_allow_http(endpoint.scheme() == "http");
        builder = builder.with_endpoint(endpoint);
    }
    if let Some(path) = variable("AWS_CA_BUNDLE") {
        let pem = std::fs::read(&path)
            .map_err(|cause| Error::Setup(format!("cannot read AWS_CA_BUNDLE, {path:?}: {cause}")))?;
        for certificate in Certificate::from_pem_bundle(&pem).map_err(unusable)? {
            options = options.with_root_certificate(certificate);
        }
    }

    // This fails only if a provider is installed already, which serves as well.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than AWS-LC")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries: 100, retry_timeout: RETRY_FOR };
    builder.with_client_options(options).with_retry(retry).build().map_err(unusable)
}

fn unusable(error: object_store::Error) -> Error {
    Error::Setup(format!("cannot set up the S3 client: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: (&str, &str) = ("AWS_ACCESS_KEY_ID", "id");
    const SECRET: (&str, &str) = ("AWS_SECRET_ACCESS_KEY", "hush");

    fn refusal(variables: &[(&str, &str)]) -> String {
        let variable = |name: &str| variables.iter().find(|pair| pair.0 == name).map(|pair| pair.1.into());
        let message = client("bucket", variable).map(drop).unwrap_err().to_string();
        assert!(!message.contains("hush"), "{message}");
        message
    }

    #[test]
    fn missing_keys_are_named() {
        assert!(refusal(&[]).contains("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY ("));
        assert!(refusal(&[SECRET]).contains("set AWS_ACCESS_KEY_ID ("));
        assert!(refusal(&[ID, (SECRET.0, "")]).contains("set AWS_SECRET_ACCESS_KEY ("));
    }

    #[test]
    fn a_malformed_variable_is_named_and_not_shown() {
        for bad in [
            ("AWS_SESSION_TOKEN", "hush\n"),
            ("AWS_REGION", "a/b"),
            ("AWS_ENDPOINT_URL", "localhost:9000"),
            ("AWS_ENDPOINT_URL", "http://id:hush@localhost"),
        ] {
            assert!(refusal(&[ID, SECRET, bad]).starts_with(bad.0));
        }
    }
}
