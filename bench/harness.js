import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { listSamples, pickEvenly } from '../dist/data/folder.js';
import { Job } from '../dist/job.js';
import { readModel } from '../dist/onnx/read.js';
import { flagOf } from '../dist/options.js';

export const here = (name) => fileURLToPath(new URL(name, import.meta.url));

/** From a manifest, or a folder that has one. Its paths are relative to it. */
export function readManifest(path = here('manifest.json'), only = undefined) {
  const file = statSync(path).isDirectory() ? join(path, 'manifest.json') : path;
  const locate = (name) => name && resolve(dirname(file), name);
  return JSON.parse(readFileSync(file, 'utf8'))
    .models.filter(({ name }) => !only || only.split(',').includes(name))
    .map((entry) => ({
      options: {},
      ...entry,
      model: locate(entry.model),
      calib: locate(entry.calib),
      eval: locate(entry.eval),
    }));
}

export function execute(command, args) {
  const { status, stdout, stderr, error } = spawnSync(command, args, { encoding: 'utf8', maxBuffer: 2 ** 28 });
  if (status !== 0) throw new Error(`${command} failed: ${error?.message ?? stderr.trim().split('\n').at(-1)}`);
  return { stdout, stderr };
}

/** A whole process, which ends its stderr with its peak memory in KiB. */
export function timed(command, args) {
  const start = performance.now();
  // Through a shell that forks: on Linux a direct child starts with this process's memory as its peak.
  const { stdout, stderr } = execute('sh', ['-c', '"$@"; exit', 'sh', command, ...args]);
  return {
    stdout,
    seconds: (performance.now() - start) / 1000,
    peakBytes: 1024 * Number(stderr.trim().split('\n').at(-1)),
  };
}

const REPORT_PEAK = 'data:text/javascript,process.on("exit", () => console.error(process.resourceUsage().maxRSS))';

export function timedQuantize(model, options) {
  const flags = Object.entries(options).flatMap(([name, value]) =>
    value === true
      ? [flagOf(name)]
      : value === false
        ? []
        : [flagOf(name), [value].flat().join(name === 'size' ? 'x' : ',')],
  );
  const { stdout, ...cost } = timed(process.execPath, [
    '--import',
    REPORT_PEAK,
    here('../bin/kenosis.js'),
    'quantize',
    model,
    ...flags,
    '--json',
  ]);
  return { result: JSON.parse(stdout), ...cost };
}

/** Made once, outside the checkout. */
export function peerPython() {
  const folder = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'kenosis-bench');
  const [python, stamp, wanted] = [
    join(folder, 'bin', 'python'),
    join(folder, 'installed.txt'),
    readFileSync(here('requirements.txt'), 'utf8'),
  ];
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== wanted) {
    console.error(`Installing the peers in ${folder}`);
    execute('python3', ['-m', 'venv', folder]);
    execute(python, ['-m', 'pip', 'install', '--quiet', '-r', here('requirements.txt')]);
    writeFileSync(stamp, wanted);
  }
  return python;
}

export function markdownTable([header, ...rows]) {
  return [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

/** What a Python script needs to see the samples that Kenosis sees. */
export function writeJob(path, { model }, preprocessing, folder, count) {
  const images = pickEvenly(listSamples(folder, new Job()).images, count).picked;
  writeFileSync(path, JSON.stringify({ model, preprocessing, images, input: readModel(model).graph.inputs[0].name }));
  return path;
}
