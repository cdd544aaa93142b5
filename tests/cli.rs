//! The binary, end to end.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::Value;

/// A folder to run in, with a copy of the samples.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for sample in fs::read_dir("data").unwrap().map(Result::unwrap) {
            fs::copy(sample.path(), folder.path().join(sample.file_name())).unwrap();
        }
        Self(folder)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ballqp"));
        command.args(line.split(' ')).current_dir(&self.0);
        command
    }

    /// Standard output and standard error of a run that must end with `code`.
    #[track_caller]
    fn run(&self, line: &str, code: i32) -> [String; 2] {
        let output = self.command(line).output().unwrap();
        let streams = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(code), "{line}: {streams:?}");
        streams
    }

    #[track_caller]
    fn json(&self, line: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"), code)[0]).unwrap()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn both_forms_of_solve_agree_and_check_confirms_them() {
    let desk = Desk::new();
    let filed = desk.json("solve problem.toml --out x.mtx", 0);
    let flagged = desk.json(
        "solve lattice.mtx --linear field.mtx --radius 1 --hole-center hole.mtx --hole-radius 1.4 --threads 1",
        0,
    );
    assert!(filed["status"] == "optimal" && filed["objective"] == flagged["objective"]);
    for key in ["lower_bound", "violation", "residual", "products", "read_seconds", "solve_seconds"] {
        assert!(filed[key].is_number(), "{key}");
    }
    assert!(filed["proof"] == "probabilistic" && filed["multipliers"].as_array().unwrap().len() == 2);
    assert_eq!(desk.json("check problem.toml x.mtx", 0)["objective"], filed["objective"]);
}

#[test]
fn the_readme_shows_the_real_objective() {
    let [report, _] = Desk::new().run("solve problem.toml", 0);
    let line = report.lines().find(|line| line.starts_with("objective")).unwrap();
    assert!(fs::read_to_string("README.md").unwrap().contains(line), "{line}");
}

#[test]
fn exit_codes_tell_the_outcomes_apart() {
    let desk = Desk::new();
    assert_eq!(desk.json("solve lattice.mtx --radius 1 --hole-radius 2", 3)["status"], "infeasible");
    assert_eq!(desk.json("solve problem.toml --time-limit 0", 4)["stop"], "time_limit");
    for (line, words) in [
        ("solve missing.mtx --radius 1", "missing.mtx"),
        ("solve lattice.mtx", "--radius"),
        ("solve lattice.mtx --radius -1", "radius"),
        ("solve problem.toml --out nowhere/x.mtx", "nowhere"),
        ("solve problem.toml --out field.mtx", "overwritten"),
        ("solve problem.toml --search admm", "outside"),
    ] {
        let [out, error] = desk.run(line, 2);
        assert!(out.is_empty() && error.contains(words), "{line}: {error}");
    }
}

#[test]
fn eig_and_locate_report_their_keys() {
    let desk = Desk::new();
    let [lanczos, factor] =
        ["lanczos", "factor"].map(|method| desk.json(&format!("eig lattice.mtx --method {method}"), 0));
    assert!((lanczos["eigenvalue"].as_f64().unwrap() - factor["eigenvalue"].as_f64().unwrap()).abs() < 1e-10);
    assert!(lanczos["residual"].as_f64().unwrap() < 1e-7 && lanczos["products"].is_u64());
    let found = desk.json("locate sensors.csv --model ssl --plot map.svg", 0);
    assert!((found["position"][0].as_f64().unwrap() - 30.0).abs() < 0.5 && desk.read("map.svg").contains("<circle"));
}

#[test]
fn a_generated_problem_has_the_optimum_in_its_comment() {
    let desk = Desk::new();
    desk.run("generate lngm --n 1e3 --density 0.01 --seed 3 --out made", 0);
    let text = desk.read("made/problem.toml");
    let optimum: f64 = text.lines().find_map(|line| line.strip_prefix("# optimum = ")).unwrap().parse().unwrap();
    for method in ["lanczos", "gep", "dual", "factor", "dense"] {
        let found = desk.json(&format!("solve made/problem.toml --method {method}"), 0);
        assert!(found["method"] == method && (found["objective"].as_f64().unwrap() - optimum).abs() < 1e-7);
    }
}

#[test]
fn a_sweep_writes_a_row_for_each_combination() {
    let desk = Desk::new();
    desk.run("sweep --family shell,twin --n 300 --density 0.01,0.1 --method lanczos,gep --csv t.csv --plot t.svg", 0);
    assert_eq!(desk.read("t.csv").lines().filter(|row| row.contains(",optimal,")).count(), 8);
    assert!(["density", "time (s)", "twin, n = 300, gep"].iter().all(|label| desk.read("t.svg").contains(label)));
}

#[test]
fn a_closed_pipe_is_no_panic() {
    let (desk, (reader, writer)) = (Desk::new(), std::io::pipe().unwrap());
    drop(reader);
    let status = desk.command("solve problem.toml -v").stdout(writer.try_clone().unwrap()).stderr(writer).status();
    assert_eq!(status.unwrap().code(), Some(0));
}

#[cfg(unix)]
#[test]
fn an_interrupt_reports_the_best_point() {
    use std::io::{BufRead, BufReader};

    let desk = Desk::new();
    desk.run("generate balls --n 40 --balls 40 --density 1 --out made", 0);
    let mut command = desk.command("solve made/problem.toml --search faces -v --json --time-limit 100");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The log begins once the handler is in place.
    BufReader::new(child.stderr.take().unwrap()).read_line(&mut String::new()).unwrap();
    assert!(Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success());
    let output = child.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(
        output.status.code() == Some(4) && report["stop"] == "cancelled" && report["status"] == "feasible",
        "{report}"
    );
}

#[test]
fn an_absolute_gap_ends_what_rounding_would_leave_open() {
    let desk = Desk::new();
    let rows = (1..=300).map(|i| format!("{i} {i} {}\n", if i == 1 { 1e18 } else { f64::from(i) }));
    let header = "%%MatrixMarket matrix coordinate real symmetric\n300 300 300\n".to_owned();
    fs::write(desk.0.path().join("stiff.mtx"), header + &rows.collect::<String>()).unwrap();
    let blind = desk.json("eig stiff.mtx --method lanczos", 4);
    assert!(blind["stop"] == "rounding" && blind["hint"].is_string());
    desk.json("eig stiff.mtx --method lanczos --abs-gap 1e5", 0);
    assert!((desk.json("eig stiff.mtx", 0)["eigenvalue"].as_f64().unwrap() - 2.0).abs() < 1e-12);
}
