// What the benchmarks share: the manifest of models, and timed runs of Kenosis and of its peers, which are the other quantizers.

import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { NamedTensors } from '../src/backends/runtime/session.js';
import { toFlagName } from '../src/common/api/choices.js';
import type { Preprocessing } from '../src/common/api/measures.js';
import type { QuantizeOptions } from '../src/common/api/options.js';
import type { QuantizeResult } from '../src/common/api/results.js';
import { Job } from '../src/common/job.js';
import { sum } from '../src/common/math.js';
import { fileKindFromName } from '../src/data/files/file-kinds.js';
import { pickEvenly, walkFolder } from '../src/data/files/folder.js';
import { withData } from '../src/data/open.js';
import { readModel } from '../src/ir/onnx/read.js';

type Options = Omit<QuantizeOptions, 'calib'>;

/** One model of a manifest. docs/explanation/benchmarks.md describes the keys. */
export interface Entry {
  name: string;
  /** A file, or a model's folder. */
  model: string;
  calib: string;
  eval?: string;
  options: Options;
  /** Further runs of Kenosis, each with these options added. */
  variants?: Options[];
  /** The paper's model that this one is compared with. */
  paper?: string;
  /** Whether all.ts also measures the model's optimization steps, time to quantize and image preprocessing. */
  inDepth?: boolean;
  /** False leaves the model out of the paper's tables. */
  ablation?: boolean;
  /** The number of images on which the model is evaluated in OpenVINO. */
  openvino?: number;
  /** The peers that suit the model, in place of those on the command line. */
  peers?: string[];
  /** The most samples of `eval` to evaluate on. */
  evalSamples?: number;
  /** Whether to also quantize with `--target web`, and time the result in WebAssembly. */
  web?: boolean;
}

/** The wall time and the peak memory of a process. */
export interface Cost {
  seconds: number;
  peakBytes: number;
}

/** Resolves a path relative to this folder. */
export const here = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

export const TIMING = { threads: 1, warmup: 3, runs: 60, timeLimitMs: 4000 };

export const BIN = here('../bin/kenosis.js');

/** Reads a manifest, or the one in a folder, and resolves its paths. `only` is a comma-separated list of the models to keep. */
export function readManifest(path = here('manifest.json'), only?: string): Entry[] {
  const file = statSync(path).isDirectory() ? join(path, 'manifest.json') : path;
  const locate = (name: string): string => resolve(dirname(file), name);
  const { models }: { models: Entry[] } = JSON.parse(readFileSync(file, 'utf8'));
  return models
    .filter(({ name }) => !only || only.split(',').includes(name))
    .map((entry) => ({
      ...entry,
      options: entry.options ?? {},
      model: locate(entry.model),
      calib: locate(entry.calib),
      eval: entry.eval && locate(entry.eval),
    }));
}

/** Runs a command, and throws with the last line of its stderr if it fails. */
export function execute(command: string, args: string[]): { stdout: string; stderr: string } {
  const { status, stdout, stderr, error } = spawnSync(command, args, { encoding: 'utf8', maxBuffer: 2 ** 28 });
  if (status !== 0) throw new Error(`${command} failed: ${error?.message ?? stderr.trim().split('\n').at(-1)}`);
  return { stdout, stderr };
}

/** Runs and times a process. The last line of its stderr must be its peak memory in KiB. */
export function timed(command: string, args: string[]): Cost & { stdout: string; stderr: string } {
  const start = performance.now();
  // A shell forks the process, because on Linux a direct child starts with this process's memory as its peak.
  const { stdout, stderr } = execute('sh', ['-c', '"$@"; exit', 'sh', command, ...args]);
  return {
    stdout,
    stderr,
    seconds: (performance.now() - start) / 1000,
    peakBytes: 1024 * Number(stderr.trim().split('\n').at(-1)),
  };
}

/**
 * Returns a module for `node --import` that appends the process's peak memory to a file. The command line's child process
 * inherits it. A file is needed because the child's stderr is not passed on.
 */
const reportingPeak = (path: string): string =>
  `data:text/javascript,import { appendFileSync } from 'node:fs'; process.on('exit', () => appendFileSync(${encodeURIComponent(JSON.stringify(path))}, process.resourceUsage().maxRSS + ' '))`;

/** Runs one Kenosis command, and returns its time and the summed peak memory of its two processes. */
export function timedCommand(args: string[], bin = BIN): Cost & { stdout: string; stderr: string } {
  const folder = mkdtempSync(join(tmpdir(), 'kenosis-'));
  try {
    const peaks = join(folder, 'peaks');
    const run = timed(process.execPath, ['--import', reportingPeak(peaks), bin, ...args]);
    return { ...run, peakBytes: 1024 * sum(readFileSync(peaks, 'utf8').split(' ').map(Number)) };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Converts library options to command-line flags. */
export function flagsFor(options: Options): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (name === 'inputs') return Object.entries(options.inputs ?? {}).flatMap((entry) => ['--input', entry.join('=')]);
    if (typeof value === 'boolean') return value ? [toFlagName(name)] : [];
    return [toFlagName(name), [value].flat().join(name === 'size' ? 'x' : ',')];
  });
}

/** Runs and times `kenosis quantize`. `bin` may be another checkout's, which is run without `--verbose` since it may lack that flag. */
export function timedQuantize(
  model: string,
  options: QuantizeOptions,
  bin = BIN,
): Cost & { result: QuantizeResult; log: string } {
  const { stdout, stderr, ...cost } = timedCommand(
    ['quantize', model, ...flagsFor(options), '--json', ...(bin === BIN ? ['--verbose'] : [])],
    bin,
  );
  return { result: JSON.parse(stdout), log: stderr, ...cost };
}

/** One tool's run on one model. */
export interface ToolRun extends Cost {
  tool: string;
  path: string;
}

/** Runs Kenosis with the entry's options, and then with each variant's. `pathOf` says where a tool's result goes. */
export function runKenosis(entry: Entry, pathOf: (tool: string) => string): (ToolRun & { result: QuantizeResult })[] {
  return [{}, ...(entry.variants ?? [])].map((variant) => {
    const tool = ['kenosis', ...flagsFor(variant)].join(' ');
    const options = { ...entry.options, ...variant, calib: entry.calib, output: pathOf(tool) };
    const { result, seconds, peakBytes } = timedQuantize(entry.model, options);
    return { tool, path: pathOf(tool), result, seconds, peakBytes };
  });
}

/** Returns the first calibration sample, as inputs for the graph in the file `model`. */
export function firstFeed({ calib, options }: Entry, model: string): Promise<NamedTensors> {
  const opening = { options, limit: 1, modelPath: model, job: new Job() };
  return withData(calib, readModel(model).graph, opening, async ({ all }) => (await all.first()).feed);
}

/** Returns the Python that has the peers installed. Its virtual environment is created on first use, outside the checkout. */
export function peerPython(): string {
  const folder = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'kenosis-bench');
  const python = join(folder, 'bin', 'python');
  const stamp = join(folder, 'installed.txt');
  const wanted = readFileSync(here('requirements.txt'), 'utf8');
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== wanted) {
    console.error(`Installing the peers in ${folder}`);
    execute('python3', ['-m', 'venv', folder]);
    execute(python, ['-m', 'pip', 'install', '--quiet', '-r', here('requirements.txt')]);
    writeFileSync(stamp, wanted);
  }
  return python;
}

/** Runs one peer on the job that `writeJob` wrote. The quantized model goes to `path`. */
export function runPeer(tool: string, job: string, path: string): ToolRun {
  const { seconds, peakBytes } = timed(peerPython(), ['-B', here('peers.py'), tool, job, path]);
  return { tool, path, seconds, peakBytes };
}

export function markdownTable([header, ...rows]: (string | number)[][]): string {
  return [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

/** Writes the JSON from which common.py loads the same samples as Kenosis, and returns its path. */
export function writeJob(
  path: string,
  { model, options }: Entry,
  preprocessing: Preprocessing | null,
  folder: string,
  count: number,
): string {
  const files = [...walkFolder(folder, new Job())].filter(
    (file) => fileKindFromName(file) === (preprocessing ? 'images' : 'arrays'),
  );
  const inputs = readModel(model).graph.inputs.map(({ name, declared }) => ({ name, type: declared?.type }));
  const job = {
    model,
    preprocessing,
    files: pickEvenly(files, count).picked,
    count,
    inputs,
    sideInputs: options.inputs ?? {},
  };
  writeFileSync(path, JSON.stringify(job));
  return path;
}
