import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Feed } from '../src/backends/runtime/session.js';
import { toFlagName } from '../src/common/api/check-options.js';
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

export interface Entry {
  name: string;
  /** A file, or a model's folder. */
  model: string;
  calib: string;
  eval?: string;
  options: Options;
  /** More runs of Kenosis, each with these options besides. */
  variants?: Options[];
  /** The model of the paper that it stands for. */
  paper?: string;
  /** Whether all.ts also studies its steps, its costs and its pixels. */
  inDepth?: boolean;
  /** False leaves it out of the paper's tables. */
  ablation?: boolean;
  /** How many images to score it on in OpenVINO. */
  openvino?: number;
  /** The peers that suit it, in place of those on the command line. */
  peers?: string[];
  /** The most samples of `eval` to judge on. */
  judgedOn?: number;
  /** Also quantize it for the web, and time that in WebAssembly. */
  web?: boolean;
}

export interface Cost {
  seconds: number;
  peakBytes: number;
}

export const here = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

export const TIMING = { threads: 1, warmup: 3, runs: 60, timeLimitMs: 4000 };

export const BIN = here('../bin/kenosis.js');

/** From a manifest, or a folder that has one. Its paths are relative to it. */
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

export function execute(command: string, args: string[]): { stdout: string; stderr: string } {
  const { status, stdout, stderr, error } = spawnSync(command, args, { encoding: 'utf8', maxBuffer: 2 ** 28 });
  if (status !== 0) throw new Error(`${command} failed: ${error?.message ?? stderr.trim().split('\n').at(-1)}`);
  return { stdout, stderr };
}

/** A whole process, which ends its stderr with its peak memory in KiB. */
export function timed(command: string, args: string[]): Cost & { stdout: string; stderr: string } {
  const start = performance.now();
  // Through a shell that forks: on Linux a direct child starts with this process's memory as its peak.
  const { stdout, stderr } = execute('sh', ['-c', '"$@"; exit', 'sh', command, ...args]);
  return {
    stdout,
    stderr,
    seconds: (performance.now() - start) / 1000,
    peakBytes: 1024 * Number(stderr.trim().split('\n').at(-1)),
  };
}

/** The command line's worker inherits this, and its stderr is not passed on. So each process adds a line to a file. */
const reportingPeak = (path: string): string =>
  `data:text/javascript,import { appendFileSync } from 'node:fs'; process.on('exit', () => appendFileSync(${encodeURIComponent(JSON.stringify(path))}, process.resourceUsage().maxRSS + ' '))`;

/** The time and the peak memory of one command, over both of its processes. */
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

export function flagsFor(options: Options): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (name === 'inputs') return Object.entries(options.inputs ?? {}).flatMap((entry) => ['--input', entry.join('=')]);
    if (typeof value === 'boolean') return value ? [toFlagName(name)] : [];
    return [toFlagName(name), [value].flat().join(name === 'size' ? 'x' : ',')];
  });
}

/** `bin` may be that of another checkout, which then need not know how to log. */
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
export interface Made extends Cost {
  tool: string;
  path: string;
}

/** The default run, and then each of the variants. `pathOf` says where a tool's result goes. */
export function runKenosis(entry: Entry, pathOf: (tool: string) => string): (Made & { result: QuantizeResult })[] {
  return [{}, ...(entry.variants ?? [])].map((variant) => {
    const tool = ['kenosis', ...flagsFor(variant)].join(' ');
    const options = { ...entry.options, ...variant, calib: entry.calib, output: pathOf(tool) };
    const { result, seconds, peakBytes } = timedQuantize(entry.model, options);
    return { tool, path: pathOf(tool), result, seconds, peakBytes };
  });
}

/** `model` is the file that the samples are for. */
export function firstFeed({ calib, options }: Entry, model: string): Promise<Feed> {
  const opening = { options, limit: 1, modelPath: model, job: new Job() };
  return withData(calib, readModel(model).graph, opening, async ({ all }) => (await all.first()).feed);
}

/** Made once, outside the checkout. */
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

export function runPeer(tool: string, job: string, path: string): Made {
  const { seconds, peakBytes } = timed(peerPython(), ['-B', here('peers.py'), tool, job, path]);
  return { tool, path, seconds, peakBytes };
}

export function markdownTable([header, ...rows]: (string | number)[][]): string {
  return [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

/** What a Python script needs to see the samples that Kenosis sees. */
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
