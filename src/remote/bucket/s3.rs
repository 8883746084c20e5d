//! An S3 client, set up from the `AWS_*` variables and the profile that they choose.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, AwsCredential, Checksum};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use url::Url;

use super::Throttle;
use super::connection::Connections;
use super::http::Transport;
use super::keys::ProfileKeys;
use super::profile::{Entries, Profile, Variables, expanded};
use crate::escape;
use crate::remote::{Error, Result};

/// Set to 1, lets the client ask the cloud it runs in for keys: a role, or the instance-metadata address.
const CLOUD_CREDENTIALS: &str = "ONCEFS_CLOUD_CREDENTIALS";
const VIRTUAL_HOSTED: &str = "AWS_VIRTUAL_HOSTED_STYLE_REQUEST";
const KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];

/// The variables that `object_store` is given. It knows more, some of which turn conditional writes off.
const PASSED_ON: [&str; 11] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
];

/// In the order in which they count.
const ENDPOINTS: [&str; 3] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];

/// What a profile may say in place of a variable, which is the last of its kind that is looked at.
const IN_PROFILE: [(&str, &[&str]); 3] = [
    ("AWS_DEFAULT_REGION", &["region"]),
    // The second is where a plugin of the AWS CLI has it.
    ("AWS_ENDPOINT", &["services.s3.endpoint_url", "s3.endpoint_url", "endpoint_url"]),
    ("AWS_CA_BUNDLE", &["ca_bundle"]),
];

pub struct S3 {
    /// A bucket with Object Lock takes no upload without a checksum, and a few servers none with one.
    with_checksums: AmazonS3,
    without_checksums: AmazonS3,
    refuses_checksums: Arc<AtomicBool>,
    profile_keys: Option<Arc<ProfileKeys>>,
}

impl S3 {
    /// Sends no request. Each setting is looked up by itself, wherever the keys come from.
    pub fn new(bucket: &str, variable: Variables<'_>, throttle: &Arc<Throttle>) -> Result<Self> {
        let variable = &|name: &str| variable(name).filter(|value| !value.is_empty());
        let (profile, has_profile_keys) = (Profile::chosen_by(variable), has_profile_keys(variable)?);
        let has_endpoint = ENDPOINTS.into_iter().any(|name| variable(name).is_some());
        let client = profile.entries().and_then(|entries| {
            // After a slip in its name, the data of a private server would go to Amazon.
            if !entries.exists && !has_profile_keys && profile.name != "default" && !has_endpoint {
                let (name, file) = (profile.name.escape_debug(), escape::path(&profile.config));
                return Err(Error::Setup(format!(
                    "there is no profile `{name}` in {file}; correct or unset AWS_PROFILE"
                )));
            }
            Self::with(bucket, variable, &entries, has_profile_keys.then_some(profile), throttle)
        });
        match client {
            // The variables say all that matters.
            Err(error) if has_endpoint && !has_profile_keys => {
                Self::with(bucket, variable, &Entries::default(), None, throttle)
                    .inspect(|_| log::warn!("going on without the AWS profile: {error}"))
            }
            client => client,
        }
    }

    /// `keys` is the profile that has them, if one does.
    fn with(
        bucket: &str,
        variable: Variables<'_>,
        entries: &Entries,
        keys: Option<Profile>,
        throttle: &Arc<Throttle>,
    ) -> Result<Self> {
        let variable = &|name: &str| {
            let names = IN_PROFILE.iter().filter(|it| it.0 == name).flat_map(|it| it.1);
            variable(name).or_else(|| names.filter_map(|name| entries.get(name)).next())
        };

        let mut builder = pass_on(AmazonS3Builder::new().with_bucket_name(bucket), variable)?;
        let profile_keys = keys.map(ProfileKeys::load).transpose()?.map(Arc::new);
        if let Some(keys) = &profile_keys {
            builder = builder.with_credentials(keys.clone());
        }
        // Unlike the variable, it gives way to an endpoint that is an address.
        let prefers_virtual = entries.get("s3.addressing_style").as_deref() == Some("virtual");
        let is_virtual = is_virtual_hosted(variable)?
            .unwrap_or_else(|| prefers_virtual && endpoint(variable, Some(bucket)).is_ok());
        if let Some(endpoint) = endpoint(variable, is_virtual.then_some(bucket))? {
            builder = builder.with_endpoint(endpoint);
        }
        let (connections, refuses_checksums) =
            (Arc::new(Connections::new(issuers(variable)?)), Arc::default());
        let transport = Transport {
            connections,
            throttle: Arc::clone(throttle),
            refuses_checksums: Arc::clone(&refuses_checksums),
        };
        let builder = builder
            .with_virtual_hosted_style_request(is_virtual)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_http_connector(transport);
        Ok(Self {
            with_checksums: builder
                .clone()
                .with_checksum_algorithm(Checksum::SHA256)
                .build()
                .map_err(unusable)?,
            without_checksums: builder.build().map_err(unusable)?,
            refuses_checksums,
            profile_keys,
        })
    }

    pub fn client(&self) -> &AmazonS3 {
        if self.refuses_checksums.load(Relaxed) { &self.without_checksums } else { &self.with_checksums }
    }

    /// Those of a profile. Variables cannot change, and a cloud role renews its own.
    pub fn keys(&self) -> Option<Arc<AwsCredential>> {
        self.profile_keys.as_deref().map(ProfileKeys::current)
    }

    /// Whether there are other keys to try than those that were `refused`.
    pub fn renew_keys(&self, refused: Option<&AwsCredential>) -> bool {
        self.profile_keys
            .as_ref()
            .zip(refused)
            .is_some_and(|(keys, refused)| *keys.renewed(refused) != *refused)
    }
}

/// False if the keys are in variables, or are to come from the cloud.
fn has_profile_keys(variable: Variables<'_>) -> Result<bool> {
    let wants_cloud =
        variable(CLOUD_CREDENTIALS).as_deref() == Some("1") && Profile::name_in(variable).is_none();
    match KEYS.into_iter().filter(|name| variable(name).is_none()).collect::<Vec<_>>()[..] {
        [] => Ok(false),
        [missing] => Err(Error::Setup(format!("only half a key for S3 is given; set {missing} too"))),
        _ => Ok(!wants_cloud),
    }
}

fn pass_on(mut builder: AmazonS3Builder, variable: Variables<'_>) -> Result<AmazonS3Builder> {
    for name in PASSED_ON {
        let Some(value) = variable(name) else { continue };
        // The client panics on a value that fits in no header or host name.
        let fits = |c: char| match name.ends_with("REGION") {
            true => c.is_ascii_alphanumeric() || "-_".contains(c),
            false => c.is_ascii_graphic(),
        };
        if !value.chars().all(fits) {
            let name =
                if name == IN_PROFILE[0].0 { "AWS_DEFAULT_REGION or the profile's region" } else { name };
            return Err(Error::Setup(format!("{name} holds a space, a newline or another stray character")));
        }
        let key: AmazonS3ConfigKey = name.to_ascii_lowercase().parse().map_err(unusable)?;
        builder = builder.with_config(key, value);
    }
    Ok(builder)
}

fn is_virtual_hosted(variable: Variables<'_>) -> Result<Option<bool>> {
    match variable(VIRTUAL_HOSTED).map(|value| value.to_ascii_lowercase()).as_deref() {
        Some("true" | "1" | "on" | "yes" | "y") => Ok(Some(true)),
        Some("false" | "0" | "off" | "no" | "n") => Ok(Some(false)),
        None => Ok(None),
        Some(_) => Err(Error::Setup(format!("{VIRTUAL_HOSTED} must be true or false"))),
    }
}

/// With no final slash, and with `bucket_in_host` in front of its host unless it is there already.
fn endpoint(variable: Variables<'_>, bucket_in_host: Option<&str>) -> Result<Option<String>> {
    let Some((name, value)) = ENDPOINTS.into_iter().find_map(|name| Some((name, variable(name)?))) else {
        return Ok(None);
    };
    let name = if name == ENDPOINTS[2] { "AWS_ENDPOINT or the profile's endpoint_url" } else { name };
    let mut url = Url::parse(&value)
        .ok()
        .filter(|url| ["http", "https"].contains(&url.scheme()) && !url.authority().contains('@'))
        .filter(|url| url.as_str().chars().all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c)))
        .ok_or_else(|| Error::Setup(format!("{name} must look like https://HOST[:PORT]")))?;
    if let Some(bucket) = bucket_in_host {
        let unfit = || Error::Setup(format!("{VIRTUAL_HOSTED} needs a host name in {name}, not an address"));
        let host = url.domain().ok_or_else(unfit)?.to_owned();
        if !host.starts_with(&format!("{bucket}.")) {
            url.set_host(Some(&format!("{bucket}.{host}"))).map_err(|_| unfit())?;
        }
    }
    Ok(Some(url.as_str().trim_end_matches('/').to_owned()))
}

fn issuers(variable: Variables<'_>) -> Result<Vec<CertificateDer<'static>>> {
    let Some(path) = variable("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
    let read = CertificateDer::pem_file_iter(expanded(&path, variable)).and_then(Iterator::collect);
    read.map_err(|cause| {
        Error::Setup(format!("cannot read AWS_CA_BUNDLE or the profile's ca_bundle, {path:?}: {cause}"))
    })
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
        let home = tempfile::tempdir().unwrap();
        let variables = [variables, &[("HOME", home.path().to_str().unwrap())]].concat();
        let variable = |name: &str| variables.iter().find(|pair| pair.0 == name).map(|pair| pair.1.into());
        let message = S3::new("bucket", &variable, &Arc::default()).map(drop).unwrap_err().to_string();
        assert!(!message.contains("hush"), "{message}");
        message
    }

    #[test]
    fn missing_keys_are_named() {
        assert!(refusal(&[]).contains("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY,"));
        assert!(refusal(&[SECRET]).contains("set AWS_ACCESS_KEY_ID too"));
        assert!(refusal(&[ID, (SECRET.0, "")]).contains("set AWS_SECRET_ACCESS_KEY too"));
    }

    #[test]
    fn a_profile_that_is_not_there_is_not_taken_for_amazon() {
        assert!(refusal(&[ID, SECRET, ("AWS_PROFILE", "slip")]).starts_with("there is no profile `slip`"));
    }

    #[test]
    fn a_malformed_variable_is_named_and_not_shown() {
        for bad in [
            ("AWS_SESSION_TOKEN", "hush\n"),
            ("AWS_REGION", "a/b"),
            ("AWS_ENDPOINT_URL", "localhost:9000"),
            ("AWS_ENDPOINT_URL", "http://id:hush@localhost"),
            (VIRTUAL_HOSTED, "hush"),
        ] {
            assert!(refusal(&[ID, SECRET, bad]).starts_with(bad.0));
        }
    }

    #[test]
    fn a_bucket_goes_in_front_of_the_host_once() {
        let with_bucket = |url: &str| endpoint(&|_| Some(url.into()), Some("b"));
        for url in ["https://s3.example:9000", "https://b.s3.example:9000/"] {
            assert_eq!(with_bucket(url).unwrap().unwrap(), "https://b.s3.example:9000");
        }
        assert!(with_bucket("http://127.0.0.1").unwrap_err().to_string().contains("needs a host name"));
    }
}
