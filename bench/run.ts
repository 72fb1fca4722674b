// Reproduces the paper's tables, and compares Kenosis with its peers, which are the other quantizers. See docs/explanation/benchmarks.md.

import { existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { getRuntimeVersion } from '../src/backends/runtime/load.js';
import { withScratchFolder } from '../src/common/files.js';
import { drawChart } from './chart.js';
import { compareFiles } from './compare-files.js';
import { compareFolders } from './compare-folders.js';
import { type Entry, execute, peerPython, readManifest } from './harness.js';
import { drawPlot } from './plot.js';
import type { Results } from './results.js';
import { toMarkdown } from './tables.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    out: { type: 'string' },
    only: { type: 'string' },
    keep: { type: 'string' },
    peers: { type: 'string', default: 'ort-default,ort-tuned,ort-reduced,nncf' },
    json: { type: 'boolean' },
  },
});
const peers = flags.peers.split(',').filter(Boolean);

const CPU_INFO = '/proc/cpuinfo';

function peerVersions(): Results['peers'] {
  const listed = execute(peerPython(), ['-m', 'pip', 'list', '--format=json']).stdout;
  const packages: { name: string; version: string }[] = JSON.parse(listed);
  const tools = packages.filter(({ name }) => /^(onnxruntime|nncf|openvino)$/.test(name));
  return Object.fromEntries(tools.map(({ name, version }) => [name, version]));
}

/** Returns the results to add to. With `--only`, the other models keep the figures that this machine gave them before. */
async function startingResults(): Promise<Results> {
  const machine = {
    cpu: cpus()[0].model,
    cores: cpus().length,
    vnni: existsSync(CPU_INFO) ? /_vnni/.test(readFileSync(CPU_INFO, 'utf8')) : null,
    node: process.version,
    onnxruntime: await getRuntimeVersion(),
  };
  const fresh = { machine, peers: peers.length ? peerVersions() : {}, models: [], folders: [] };
  const path = flags.only && flags.out && join(flags.out, 'results.json');
  if (!path || !existsSync(path)) return fresh;
  const earlier: Results = JSON.parse(readFileSync(path, 'utf8'));
  return isDeepStrictEqual(earlier.machine, machine) ? earlier : fresh;
}

/** Returns the rows with `row` added or replaced, in the order of the manifest. */
function withRow<T extends { name: string }>(rows: readonly T[], row: T): T[] {
  const order = readManifest(positionals[0]).map(({ name }) => name);
  const others = rows.filter(({ name }) => name !== row.name);
  return [...others, row].sort((a, b) => order.indexOf(a.name) - order.indexOf(b.name));
}

async function measure(entry: Entry, results: Results, folder: string): Promise<void> {
  const entryPeers = peers.length ? (entry.peers ?? peers) : [];
  mkdirSync(folder, { recursive: true });
  if (statSync(entry.model).isDirectory())
    results.folders = withRow(results.folders, await compareFolders(entry, entryPeers, folder));
  else results.models = withRow(results.models, await compareFiles(entry, entryPeers, folder));
}

function write(results: Results, folder: string): void {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'results.json'), `${JSON.stringify(results, null, 1)}\n`);
  writeFileSync(join(folder, 'results.md'), toMarkdown(results));
  writeFileSync(join(folder, 'results.svg'), drawChart(results));
  const plot = drawPlot(results);
  if (plot) writeFileSync(join(folder, 'sizes.svg'), plot);
}

const results = await startingResults();
for (const entry of readManifest(positionals[0], flags.only)) {
  console.error(`Measuring ${entry.name}`);
  await withScratchFolder((scratch) => measure(entry, results, join(flags.keep ?? scratch, entry.name)));
  if (flags.out) write(results, flags.out);
}
console.log(flags.json ? JSON.stringify(results, null, 2) : toMarkdown(results));
