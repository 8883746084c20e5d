use std::collections::HashSet;

use super::seed::Seed;
use super::*;

fn spec(text: &str) -> Spec {
    text.parse().unwrap()
}

/// From our own generator, since the pinned cuts depend on it.
pub fn random(len: usize) -> Vec<u8> {
    let mut seed = Seed::named(b"testdata");
    let mut data = vec![0; len.next_multiple_of(8)];
    data.as_chunks_mut().0.fill_with(|| seed.next().to_le_bytes());
    data.truncate(len);
    data
}

/// Random bytes, bytes of little variety, zeros and repeats, in stretches of up to `stretch` bytes.
fn mixed(len: usize, stretch: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut data = random(len);
    let mut rest = &mut data[..];
    while let Some(part) = rest.split_off_mut(..rng.usize(1..stretch)) {
        match rng.u8(..6) {
            0 => part.fill(0),
            1 => part.iter_mut().for_each(|byte| *byte = b'a' + *byte % 4),
            2 => {
                let period = rng.usize(1..40);
                (period..part.len()).for_each(|at| part[at] = part[at - period]);
            }
            _ => {}
        }
    }
    data
}

/// Every chunker with small chunks, which brings many cuts of every kind into little data.
fn small_specs() -> Vec<Spec> {
    let mut specs: Vec<_> = Spec::all().iter().map(|all| spec(&format!("{}:avg=512", name(all)))).collect();
    specs.extend(["fastcdc:min=17,avg=301,max=333,level=0", "leap-tttd:min=256,avg=320,max=321"].map(spec));
    specs
}

fn all_specs() -> Vec<Spec> {
    [Spec::all(), small_specs()].concat()
}

fn name(spec: &Spec) -> String {
    spec.to_string().split(':').next().unwrap().to_owned()
}

fn ends(cuts: &[Cut]) -> Vec<usize> {
    let running = |end: &mut usize, cut: &Cut| {
        *end += cut.len;
        Some(*end)
    };
    cuts.iter().scan(0, running).collect()
}

/// Stores on disk depend on these. If this fails, restore the cuts; do not update the figures.
#[test]
fn cut_points_are_pinned() {
    // The first lengths, then a digest of all of them.
    let pinned: [(&str, [usize; 3], u32); 13] = [
        ("fastcdc:min=4k,avg=8k,max=64k,level=2", [17194, 10443, 12495], 0x74c5b8c7),
        ("gear:min=2k,avg=8k,max=64k", [15581, 4486, 14401], 0x0d5c7b3e),
        ("rabin:min=2k,avg=8k,max=64k", [12406, 5870, 37900], 0x90ae3de0),
        ("ae:min=2k,avg=8k,max=64k", [14797, 10359, 12987], 0x6f2efd36),
        ("fixed:size=8k", [8192, 8192, 8192], 0x84000000),
        ("sliding:min=4k,avg=8k,max=12k", [12288, 11818, 5558], 0x23fd3693),
        ("tttd:min=4k,avg=8k,max=12k", [12215, 11891, 5558], 0x15ad8f9f),
        ("leap:min=4k,avg=8k,max=12k", [9862, 12288, 6551], 0x42b4355a),
        ("leap-tttd:min=4k,avg=8k,max=12k", [9862, 9340, 9499], 0xfb411d4e),
        ("pcompress:min=3k,avg=4k,max=64k", [3786, 4985, 9712], 0xa7c2c8c0),
        ("fastcdc:min=8k,avg=12k,max=64k,level=3", [12635, 12549, 12523], 0xff8d40df),
        ("fastcdc:min=128,avg=256,max=2k,level=0", [337, 733, 144], 0x2f804f1d),
        ("leap:min=16k,avg=32k,max=48k", [43969, 23429, 24476], 0x30f075ff),
    ];
    let data = random(4 << 20);
    for (text, first, digest) in pinned {
        for (path, chunker) in Chunker::paths(&spec(text)) {
            let lens: Vec<_> = chunker.cuts(&data).iter().map(|cut| cut.len).collect();
            let found =
                lens.iter().fold(0u32, |digest, &len| digest.wrapping_mul(31).wrapping_add(len as u32));
            assert_eq!((&lens[..3], found), (&first[..], digest), "{text} {path}");
        }
    }
    assert!(Spec::all().iter().all(|all| pinned.iter().any(|(text, ..)| spec(text) == *all)));
}

#[test]
fn means_and_forced_cuts_match_the_papers() {
    const KIB: f64 = 1024.0;
    let papers = [
        ("fastcdc:min=2k,avg=8k,max=64k,level=0", 10_238.0, None),
        ("fastcdc:min=4k,avg=8k,max=64k,level=2", 9_751.0, None),
        ("fastcdc:min=8k,avg=12k,max=64k,level=2", 13_846.0, None),
        ("rabin:min=2k,avg=8k,max=64k", 10_232.0, None),
        ("sliding", 7.46 * KIB, Some(0.135)),
        ("tttd", 7.14 * KIB, Some(0.0185)),
        ("leap", 7.38 * KIB, Some(0.126)),
        ("leap-tttd", 7.08 * KIB, None),
        // These have no printed figure, but by design cut about `avg` bytes after `min`.
        ("gear", 10.0 * KIB, None),
        ("pcompress", 7.0 * KIB, None),
        ("ae", (2.0 + 8.0 * 1.78 / 1.72) * KIB, None),
    ];
    let data = random(128 << 20);
    for (text, paper_mean, paper_forced) in papers {
        let cuts = Chunker::new(&spec(text)).cuts(&data);
        let count = cuts.len() as f64;
        let mean = data.len() as f64 / count;
        let forced = cuts.iter().filter(|cut| cut.forced).count() as f64 / count;
        println!("{text}: mean {mean:.0} B, {:.2}% forced", 100.0 * forced);
        assert!((mean / paper_mean - 1.0).abs() < 0.02, "{text}: mean {mean}");
        if let Some(share) = paper_forced {
            let standard_error = (share * (1.0 - share) / count).sqrt();
            assert!((forced - share).abs() < 3.0 * standard_error, "{text}: {forced} forced");
        }
    }
}

#[test]
fn every_path_cuts_where_the_plain_loop_cuts() {
    let mut rng = fastrand::Rng::with_seed(1);
    let data = mixed(4 << 20, 20_000);
    let mut specs = ["fastcdc", "fastcdc:min=8k,avg=12k", "fastcdc:avg=512k,level=3"].map(spec).to_vec();
    // Odd sizes put the change of mask and the end of the data at every place within a vector.
    specs.extend((0..300).map(|_| {
        let min = rng.usize(16..200);
        let avg = (min + rng.usize(..200)).max(64);
        spec(&format!("fastcdc:min={min},avg={avg},max={},level={}", avg + rng.usize(1..300), rng.u8(..4)))
    }));
    for spec in specs {
        let data = &data[rng.usize(..100_000)..];
        let data = &data[..data.len().min(spec.avg * 300)];
        let paths = Chunker::paths(&spec);
        let plain = paths[0].1.cuts(data);
        for (path, chunker) in &paths[1..] {
            assert_eq!(chunker.cuts(data), plain, "{spec} {path}");
        }
    }
}

#[test]
fn cuts_do_not_depend_on_how_bytes_are_fed() {
    let mut rng = fastrand::Rng::with_seed(2);
    for spec in all_specs() {
        let data = mixed(60 * spec.avg, 3 * spec.avg);
        for (path, chunker) in Chunker::paths(&spec) {
            for largest_write in [spec.avg / 256, spec.avg, 20 * spec.avg] {
                let (mut cuts, mut start, mut end) = (Vec::new(), 0, 0);
                while end < data.len() {
                    end = data.len().min(end + rng.usize(1..=largest_write));
                    for cut in chunker.cuts(&data[start..end]) {
                        start += cut.len;
                        cuts.push(cut);
                    }
                    assert!(end - start < chunker.max_len(), "{spec} {path}");
                }
                assert_eq!(cuts, chunker.cuts(&data), "{spec} {path}");
            }
        }
    }
}

#[test]
fn cuts_realign_after_an_insertion() {
    let data = random(2 << 20);
    for spec in Spec::all().iter().filter(|spec| spec.algorithm != Algorithm::Fixed) {
        let chunker = Chunker::new(spec);
        let before = ends(&chunker.cuts(&data));
        for (at, len) in [(0, 1), (100_000, 7), (500_000, 5_000)] {
            let edited = [&data[..at], &data[data.len() - len..], &data[at..]].concat();
            let unshift = |end: usize| if end > at + len { end - len } else { end };
            let after: HashSet<_> = ends(&chunker.cuts(&edited)).into_iter().map(unshift).collect();
            let lost = before.iter().filter(|end| !after.contains(end)).count();
            assert!(lost <= 12, "{spec}: {len} bytes at {at} moved {lost} of {} cuts", before.len());
        }
    }
}

/// Short chunks are what makes such data slow, for the chunker and for the store.
#[test]
fn zeros_and_short_patterns_give_long_chunks_within_bounds() {
    let noise = random(64);
    let mut patterns = vec![&[0][..], &[0xff], b" ", b"\r\n", b"abc", &[0, 0, 0, 1]];
    patterns.extend([5, 8, 16, 61, 64].map(|period| &noise[..period]));
    for spec in all_specs() {
        let chunker = Chunker::new(&spec);
        for pattern in &patterns {
            let data = pattern.repeat(4 * spec.max / pattern.len() + 1);
            let cuts = chunker.cuts(&data);
            assert!(cuts.iter().all(|cut| (spec.min..=spec.max).contains(&cut.len)), "{spec} {pattern:?}");
            assert!(data.len() - ends(&cuts).last().unwrap() < spec.max, "{spec} {pattern:?}");
        }
    }
    // On zeros `ae` finds a peak at once, and three tables in four qualify all of `leap`'s windows.
    let hashing =
        |spec: &Spec| !matches!(spec.algorithm, Algorithm::Ae | Algorithm::Leap | Algorithm::LeapTttd);
    for spec in Spec::all().into_iter().filter(hashing) {
        assert_eq!(
            Chunker::new(&spec).cut(&vec![0; spec.max]),
            Some(Cut { len: spec.max, forced: true }),
            "{spec}"
        );
    }
}

#[test]
fn parallel_cuts_are_the_serial_cuts() {
    for spec in all_specs() {
        let chunker = Chunker::new(&spec);
        for data in [mixed(100 * spec.avg + 1, 12 * spec.avg), vec![0; 5 * spec.max + 3], vec![1; 9], vec![]]
        {
            let serial = chunker.cuts(&data);
            for threads in [0, 1, 2, 3, 7, 64] {
                assert_eq!(chunker.cuts_on(&data, threads), serial, "{spec} on {threads} threads");
            }
        }
    }
}

#[test]
fn sections_of_any_length_are_mended() {
    let mut rng = fastrand::Rng::with_seed(3);
    let data = mixed(200_000, 3_000);
    for spec in small_specs() {
        let chunker = Chunker::new(&spec);
        for longest in [100, 2 * spec.max, 30_000] {
            let (mut cuts, mut last_cut, mut seam) = (Vec::new(), 0, 0);
            while seam < data.len() {
                let section = &data[seam..data.len().min(seam + rng.usize(..longest))];
                for cut in chunker.mend(&data[last_cut..seam], section, &chunker.cuts(section)) {
                    last_cut += cut.len;
                    cuts.push(cut);
                }
                seam += section.len();
            }
            assert_eq!(cuts, chunker.cuts(&data), "{spec}");
        }
    }
}

#[test]
fn specs_are_spelled_out_and_read_back() {
    for (short, full) in [
        ("fastcdc", "fastcdc:min=4k,avg=8k,max=64k,level=2"),
        ("fastcdc:avg=256", "fastcdc:min=128,avg=256,max=2k,level=2"),
        ("fastcdc:level=0, avg=512KiB", "fastcdc:min=256k,avg=512k,max=1m,level=0"),
        ("rabin:avg=128", "rabin:min=48,avg=128,max=1k"),
        ("fixed:avg=1000", "fixed:size=1000"),
        ("leap-tttd", "leap-tttd:min=4k,avg=8k,max=12k"),
    ] {
        assert_eq!(spec(short).to_string(), full);
    }
    assert_eq!(Spec::default(), spec("fastcdc"));
    for original in all_specs() {
        assert_eq!(spec(&original.to_string()), original);
    }
}

#[test]
fn bad_specs_name_the_setting_and_the_fix() {
    for (text, message) in [
        ("", "choose one of fastcdc, gear,"),
        ("fastcdc:", "write them as in fastcdc:min=4k"),
        ("gear:level=1", "no setting \"level\"; it takes min, avg, max"),
        ("fixed:min=1k", "it takes size"),
        ("fastcdc:avg=8k,avg=9k", "avg is set twice"),
        ("fastcdc:avg=big", "avg: \"big\" is not a size"),
        ("fastcdc:level=4", "use 0, 1, 2 or 3"),
        ("fastcdc:max=2m", "max: 2.00 MiB is too large for a chunk; use at most 1m"),
        ("fastcdc:min=16k", "min=16k is above avg=8k; raise avg"),
        ("fastcdc:max=6k", "avg=8k is above max=6k; raise max"),
        ("fastcdc:min=8k,max=8k", "use fixed:size=8k"),
        ("fixed:size=0", "size=0 is too small; use at least 64"),
        ("sliding:min=64", "use at least 128"),
        ("tttd:min=8k", "avg at least 64 above min"),
        ("rabin:avg=12k", "use 8k or 16k"),
    ] {
        let refusal = text.parse::<Spec>().unwrap_err();
        assert!(refusal.contains(message), "{text}: {refusal}");
    }
}

#[test]
fn every_accepted_spec_cuts_within_its_bounds() {
    let sizes = [0, 15, 16, 48, 64, 128, 192, 256, 320, 321, 1 << 19, 1 << 20];
    let data = mixed(2 << 20, 5_000);
    for name in Spec::all().iter().map(name).filter(|name| name != "fixed") {
        let triples =
            sizes.iter().flat_map(|min| sizes.iter().flat_map(move |avg| sizes.map(|max| (min, avg, max))));
        let texts = triples.map(|(min, avg, max)| format!("{name}:min={min},avg={avg},max={max}"));
        let accepted: Vec<Spec> = texts.filter_map(|text| text.parse().ok()).collect();
        assert!(!accepted.is_empty(), "{name}");
        for spec in accepted {
            let cut = Chunker::new(&spec).cut(&data).unwrap();
            assert!((spec.min..=spec.max).contains(&cut.len), "{spec}");
        }
    }
}
