//! Where the settings for S3 come from. The server is the proxy for everything, so a request that strays ends there.

use super::server::Fate;
use super::*;

/// Gives the host and the region of the first request.
fn aim(config: &str, variables: &[(&str, &str)]) -> (String, String) {
    let cloud = Cloud::new();
    cloud.server.on_request(|_| Fate::Refused(403, "AccessDenied"));
    fs::write(cloud.outside("config"), config).unwrap();
    let mut init = cloud.oncefs(&format!("init store --remote {URL}"));
    init.env_remove("AWS_ENDPOINT_URL").env("ALL_PROXY", format!("http://{}", cloud.server.address));
    fail(init.env("AWS_CONFIG_FILE", "~/config").envs(variables.iter().copied()), 1, "denies access");
    let headers = &cloud.server.requests()[0].headers;
    (headers["host"].clone(), headers["authorization"].split('/').nth(2).unwrap().to_owned())
}

#[test]
fn each_setting_is_looked_up_by_itself() {
    let config = "
[default]
endpoint_url = http://default.localhost
[profile plain]
region = moon-1
dynamodb =
  region = local
  endpoint_url = http://dynamodb.localhost
endpoint_url: http://plain.localhost
[profile served]
services = mine
endpoint_url = http://overruled.localhost
[services mine]
sqs =
  endpoint_url = http://sqs.localhost
s3 =
  endpoint_url = http://served.localhost
[profile  'as a plugin has it']
s3 =
\tendpoint_url = http://plugin.localhost
\taddressing_style = virtual
[profile remarks]
region = moon-2 # a remark
s3 = ; another
  endpoint-url = http://remarks.localhost\t# and a third
[profile broken]
region = the moon
";
    let profile = |name| ("AWS_PROFILE", name);
    for (variables, host, region) in [
        (vec![], "default", "us-east-1"),
        (vec![profile("plain")], "plain", "moon-1"),
        (vec![("AWS_DEFAULT_PROFILE", "plain"), ("AWS_REGION", "mars-1")], "plain", "mars-1"),
        (vec![profile("plain"), ("AWS_ENDPOINT_URL", "http://variable.localhost")], "variable", "moon-1"),
        (vec![profile("plain"), ("AWS_ENDPOINT_URL_S3", "http://s3.localhost")], "s3", "moon-1"),
        (vec![profile("broken"), ("AWS_ENDPOINT_URL", "http://variable.localhost")], "variable", "us-east-1"),
        (vec![profile("remarks")], "remarks", "moon-2"),
        (vec![profile("served")], "served", "us-east-1"),
        (vec![profile("as a plugin has it")], "bucket.plugin", "us-east-1"),
    ] {
        assert_eq!(aim(config, &variables), (format!("{host}.localhost"), region.into()), "{variables:?}");
    }
}

#[test]
fn a_file_that_may_hide_an_endpoint_is_refused() {
    let cloud = Cloud::new();
    for (config, reason) in [
        ("[default]\nservices = slip\n", "no `[services slip]`"),
        ("[default]\n\nendpoint_url http://localhost\n", "line 3 is not"),
        ("[default\nendpoint_url = http://localhost\n", "line 1 lacks a bracket"),
        (
            "[default]\nservices = s\n[services s]\ns3 =\nendpoint_url = http://localhost\n",
            "indent `endpoint_url`",
        ),
        ("[\0d\0", "UTF-8"),
    ] {
        fs::write(cloud.outside("config"), config).unwrap();
        let mut init = cloud.oncefs(&format!("init store --remote {URL}"));
        init.env_remove("AWS_ENDPOINT_URL").env("ALL_PROXY", format!("http://{}", cloud.server.address));
        fail(init.env("AWS_CONFIG_FILE", "config"), 1, reason);
    }
    assert!(cloud.server.requests().is_empty());
}

#[test]
fn keys_and_certificates_may_lie_in_files_of_other_names() {
    let cloud = Cloud::new();
    cloud.shell("printf '[default]\\naws_access_key_id = id\\naws_secret_access_key = secret\\n' > keys");
    let mut init = cloud.without_keys(&format!("init store --remote {URL}"));
    init.env("AWS_SHARED_CREDENTIALS_FILE", "keys").env("AWS_CONFIG_FILE", "config");
    cloud.shell("printf '[default]\\nca_bundle = ~/bundle\\n' > config");
    fail(&mut init, 1, "ca_bundle");
    cloud.shell(": > bundle");
    succeed(&mut init);
}
