//! Servers that differ, keys, and places that are not quite empty.

use std::time::SystemTime;

use super::server::{Call, Fate};
use super::*;
use crate::harness::noise;

#[test]
fn a_provider_without_conditional_writes_is_named_at_once_and_works_with_a_promise() {
    for fate in [Fate::Refused(501, "NotImplemented"), Fate::IgnoresCondition] {
        let cloud = Cloud::new();
        cloud
            .server
            .on_request(move |it| if it.headers.contains_key("if-none-match") { fate } else { Fate::Works });
        cloud.refuses(&format!("init store --remote {URL}"), "add --single-writer");
        assert!(
            cloud.server.requests().len() < 10 && cloud.server.keys("").is_empty() && !cloud.store.exists()
        );

        cloud.run(&format!("init store --remote {URL} --single-writer"));
        cloud.run("mount store mnt");
        cloud.write("file", "kept");
        cloud.umount();
        cloud.run(&format!("restore {URL} second"));
        cloud.run("snapshot create second edit");
        cloud.refuses("mount store mnt", "is stale");
        cloud.start_over("", "ro");
        cloud.assert_holds("file", "kept");
    }
}

#[test]
fn refused_keys_fail_a_mount_and_say_what_to_mend() {
    let cloud = Cloud::holding("file", b"");
    for (status, code, hint) in [
        (400, "InvalidToken", "AWS_SESSION_TOKEN"),
        (400, "ExpiredToken", "AWS_SESSION_TOKEN"),
        (401, "", "AWS_ACCESS_KEY_ID"),
        (403, "RequestTimeTooSkewed", "clock"),
        (403, "SignatureDoesNotMatch", "AWS_SECRET_ACCESS_KEY"),
    ] {
        cloud.server.on_request(move |_| Fate::Refused(status, code));
        cloud.refuses("mount store mnt", hint);
        cloud.refuses("mount store mnt -o ro", hint);
    }
}

#[test]
fn the_keys_of_a_profile_are_renewed_without_a_remount() {
    let (cloud, bytes) = (Cloud::new(), noise(1, 100_000));
    let issue = |key: &'static str| {
        let profile = format!("[home]\naws_access_key_id = {key}\naws_secret_access_key = secret\n");
        fs::write(cloud.outside(".aws/credentials"), profile).unwrap();
        let signed = format!("Credential={key}/");
        cloud.server.on_request(move |request| match &request.headers["authorization"] {
            it if it.contains(&signed) && it.contains("/moon-1/") => Fate::Works,
            _ => Fate::Refused(400, "ExpiredToken"),
        });
    };
    let run = |line: &str| succeed(cloud.without_keys(line).env("AWS_PROFILE", "home"));
    fs::create_dir(cloud.outside(".aws")).unwrap();
    fs::write(cloud.outside(".aws/config"), "[profile home]\nregion = moon-1\n").unwrap();
    issue("first");
    fail(&mut cloud.without_keys(&format!("init store --remote {URL}")), 1, "the profile `default`");
    run(&format!("init store --remote {URL}"));
    run("mount store mnt");
    issue("second");
    cloud.write("file", &bytes);
    cloud.umount();

    fs::remove_dir_all(&cloud.store).unwrap();
    run(&format!("restore {URL} store"));
    run("mount store mnt -o ro");
    issue("third");
    cloud.assert_holds("file", &bytes);
}

#[test]
fn the_bucket_can_be_named_in_the_host() {
    let cloud = Cloud::new();
    // The server stands in as a proxy, so that no name is looked up.
    let mut init = cloud.oncefs(&format!("init store --remote {URL}"));
    init.env("http_proxy", format!("http://{}", cloud.server.address));
    succeed(init.env("AWS_ENDPOINT_URL", "http://localhost").env("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true"));
    assert!(cloud.server.requests().iter().all(|request| request.headers["host"] == "bucket.localhost"));
    assert_eq!(cloud.server.keys("config"), ["p/config"]);
}

#[test]
fn init_goes_on_after_any_failure_and_ignores_the_mark_of_a_folder() {
    let cloud = Cloud::new();
    fs::write(cloud.outside("passphrase"), "open sesame").unwrap();
    cloud.server.state.objects.lock().insert("p/".into(), (Vec::new(), SystemTime::now()));
    let init = format!("init store --remote {URL} --passphrase-file passphrase");
    cloud.server.once_each(&[(Call::Get, "config", Fate::Refused(403, "AccessDenied"))]);
    cloud.refuses(&init, "denies access");
    cloud.refuses(&format!("restore {URL} store --passphrase-file passphrase"), "run `oncefs init` again");

    // The store is made, and its first copy fails.
    cloud
        .server
        .on_request(|it| if it.is(Call::Put, "states") { Fate::Refused(403, "") } else { Fate::Works });
    cloud.refuses(&init, "denies access");
    cloud.server.on_request(|_| Fate::Works);
    cloud.run(&init);
    cloud.refuses(&init, "a store already");
    cloud.start_over("--passphrase-file passphrase", "rw");
}

#[test]
fn uploads_have_a_checksum_unless_the_server_refuses_that() {
    for (wants_one, refusal) in
        [(true, "InvalidRequest"), (false, "Unsupported header x-amz-checksum-sha256")]
    {
        let cloud = Cloud::new();
        cloud.server.on_request(move |it| {
            let is_refused =
                it.call == Call::Put && it.headers.contains_key("x-amz-checksum-sha256") != wants_one;
            if is_refused { Fate::Refused(400, refusal) } else { Fate::Works }
        });
        cloud.run(&format!("init store --remote {URL}"));
        cloud.run("mount store mnt");
        cloud.write("file", "kept");
        cloud.umount();
        cloud.start_over("", "ro");
        cloud.assert_holds("file", "kept");
    }
}

#[test]
fn a_stranger_with_an_odd_name_stops_nothing_and_stays() {
    let (cloud, odd) =
        (Cloud::holding("file", b"kept"), ["p/packs//note", "p/parts/./note", "p/states/&#x1;"]);
    cloud.server.state.objects.lock().extend(odd.map(|key| (key.into(), (vec![1], SystemTime::UNIX_EPOCH))));
    cloud.run("gc store");
    cloud.run("check store");
    cloud.start_over("", "ro");
    cloud.assert_holds("file", "kept");
    assert!(odd.iter().all(|key| cloud.server.keys(key).len() == 1));

    let nas = cloud.outside("nas");
    cloud.run(&format!("init other --remote file://{}", nas.display()));
    fs::write(nas.join("states/\x01"), "note").unwrap();
    cloud.run("gc other");
    assert!(nas.join("states/\x01").exists());
}
