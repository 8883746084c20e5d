//! Keys from a profile in `~/.aws`, which are read again as they age or are refused.

use std::fmt;
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;
use serde::Deserialize;

use super::profile::{MAX_TEXT, Profile, as_caller};
use crate::escape;
use crate::remote::{Error, Result};

/// Keys are read again after this long, and no sooner than `LEAST_LIFE` if they are refused.
const LIFE: Duration = Duration::from_secs(300);
const LEAST_LIFE: Duration = Duration::from_secs(1);
/// How long a `credential_process` may take.
const PROCESS_PATIENCE: Duration = Duration::from_secs(60);

impl Profile {
    fn keys(&self) -> Result<AwsCredential> {
        let (settings, name) = (self.entries()?, self.name.escape_debug());
        let refuse = |why: &str| Error::Setup(format!("the AWS profile `{name}` {why}"));
        let is_indirect =
            ["role_arn", "sso_session", "sso_start_url"].iter().any(|it| settings.get(it).is_some());
        let written = settings.get("aws_access_key_id").zip(settings.get("aws_secret_access_key"));
        let keys = match (written, settings.get("credential_process")) {
            _ if is_indirect => {
                return Err(refuse(&format!(
                    "takes a role or a sign-in; use another profile with the line `credential_process = aws \
                     configure export-credentials --profile {name}`"
                )));
            }
            (Some((key_id, secret_key)), _) => {
                AwsCredential { key_id, secret_key, token: settings.get("aws_session_token") }
            }
            (None, Some(command)) => as_caller(|| run(&command))
                .map_err(|why| refuse(&format!("has a credential_process that {why}")))?,
            (None, None) => {
                return Err(Error::Setup(format!(
                    "no keys for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in the profile \
                     `{name}` of {} (or set ONCEFS_CLOUD_CREDENTIALS=1 to use this machine's cloud role)",
                    escape::path(&self.credentials)
                )));
            }
        };
        // The client panics on a value that fits in no header.
        let all = [&keys.key_id[..], &keys.secret_key, keys.token.as_deref().unwrap_or_default()].concat();
        if !all.chars().all(|c| c.is_ascii_graphic() && !"\"'".contains(c)) {
            return Err(refuse("has a space, a quote or another stray character in a key"));
        }
        Ok(keys)
    }
}

fn run(command: &str) -> std::result::Result<AwsCredential, String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Printed {
        access_key_id: String,
        secret_access_key: String,
        session_token: Option<String>,
    }

    let mut shell = Command::new("sh");
    shell.args(["-c", command]).stdin(Stdio::null()).stdout(Stdio::piped());
    let (mut child, began) =
        (shell.spawn().map_err(|cause| format!("cannot start: {cause}"))?, Instant::now());
    while matches!(child.try_wait(), Ok(None)) && began.elapsed() < PROCESS_PATIENCE {
        std::thread::sleep(Duration::from_millis(20));
    }
    // It fails only if the child has ended.
    let _ = child.kill();
    let status = child.wait().map_err(|cause| format!("was lost: {cause}"))?;
    let output = child.stdout.take().filter(|_| status.success()).ok_or(format!("failed ({status})"))?;
    // Only the first value is read: something that it has left running may hold the pipe open.
    let printed = Printed::deserialize(&mut serde_json::Deserializer::from_reader(output.take(MAX_TEXT)));
    let printed = printed.map_err(|_| "prints no AccessKeyId and SecretAccessKey as JSON")?;
    Ok(AwsCredential {
        key_id: printed.access_key_id,
        secret_key: printed.secret_access_key,
        token: printed.session_token,
    })
}

pub struct ProfileKeys {
    profile: Profile,
    /// With the time at which they were read.
    current: Mutex<(Arc<AwsCredential>, Instant)>,
}

impl ProfileKeys {
    pub fn load(profile: Profile) -> Result<Self> {
        Ok(Self { current: Mutex::new((Arc::new(profile.keys()?), Instant::now())), profile })
    }

    pub fn current(&self) -> Arc<AwsCredential> {
        self.no_older_than(LIFE)
    }

    /// Keys that are newer than the `refused` ones, if the profile has any.
    pub fn renewed(&self, refused: &AwsCredential) -> Arc<AwsCredential> {
        let age = self.current.lock().1.elapsed();
        if *self.current() == *refused {
            std::thread::sleep(LEAST_LIFE.saturating_sub(age));
        }
        self.no_older_than(LEAST_LIFE)
    }

    /// If the profile cannot be read just now, the keys that it had may still be good.
    fn no_older_than(&self, age: Duration) -> Arc<AwsCredential> {
        let (keys, read_at) = &mut *self.current.lock();
        if read_at.elapsed() >= age {
            match self.profile.keys() {
                Ok(renewed) => *keys = Arc::new(renewed),
                Err(error) => log::warn!("going on with the old keys: {error}"),
            }
            *read_at = Instant::now();
        }
        Arc::clone(keys)
    }
}

impl fmt::Debug for ProfileKeys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "profile {}", self.profile.name)
    }
}

#[async_trait::async_trait]
impl CredentialProvider for ProfileKeys {
    type Credential = AwsCredential;

    /// It may block, but each caller drives its own request on its own thread.
    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        Ok(self.current())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys_of(name: &str) -> std::result::Result<String, String> {
        let folder = tempfile::tempdir().unwrap();
        let (credentials, config) = (folder.path().join("credentials"), folder.path().join("config"));
        let written = "\u{feff}[default]\r\n# a note\r\naws_access_key_id = a\r\nAWS_SECRET_ACCESS_KEY=b/+#=\r\n\
                       [spaced]\naws_access_key_id = a hush\naws_secret_access_key = b\n";
        let configured = r#"
            [default]
            aws_access_key_id = overruled
            s3 =
              max_concurrent_requests = 4
            [profile Run]
            credential_process = echo '{"Version": 1, "AccessKeyId": "c", "SecretAccessKey": "d", "SessionToken": "e"}'
            [profile broken]
            credential_process = echo hush; exit 3
            [profile role]
            role_arn = arn:aws:iam::1:role/r
        "#;
        std::fs::write(&credentials, written).and(std::fs::write(&config, configured)).unwrap();
        let keys =
            Profile { name: name.into(), credentials, config }.keys().map_err(|error| error.to_string())?;
        Ok(format!("{} {} {}", keys.key_id, keys.secret_key, keys.token.unwrap_or_default()))
    }

    #[test]
    fn a_profile_has_keys_or_a_program_that_prints_them() {
        assert_eq!(keys_of("default").unwrap(), "a b/+#= ");
        assert_eq!(keys_of("Run").unwrap(), "c d e");
    }

    #[test]
    fn a_profile_that_gives_no_keys_says_why_and_shows_none() {
        for (name, why) in [
            ("absent", "the profile `absent` of"),
            ("spaced", "stray character"),
            ("broken", "failed (exit status: 3)"),
            ("role", "export-credentials --profile role"),
        ] {
            let message = keys_of(name).unwrap_err();
            assert!(message.contains(why) && !message.contains("hush"), "{message}");
        }
    }
}
