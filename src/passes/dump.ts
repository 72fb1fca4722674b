/**
 * Writes the graph to a file after chosen passes, for debugging. Two environment variables control it:
 *
 * - `KENOSIS_DUMP_AFTER`: the passes' names, separated by commas. `all` stands for every pass that changes the graph.
 * - `KENOSIS_DUMP_DIR`: the folder to write to.
 */

import { closeSync, mkdirSync, openSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { describeError } from '../common/errors.js';
import { decomposeUnsupportedGelus } from '../ir/graph/gelu.js';
import type { Graph } from '../ir/graph/graph.js';
import { countWeightBytes, encodeGraph, encodeWithExternalData } from '../ir/onnx/write.js';

const ALL_PASSES = 'all';
const DEFAULT_FOLDER = 'kenosis-dumps';
/** A graph with more weight bytes than this gets an external data file, well before protobuf's limit of 2 GiB. */
const MAX_INLINE_BYTES = 2 ** 30;
/** File numbers are padded to this many digits, so that the files sort in the order of the passes. */
const NUMBER_DIGITS = 4;

/** Writes a file. It throws if the path exists. */
function writeNewFile(path: string, chunks: Iterable<Uint8Array>): void {
  const descriptor = openSync(path, 'wx');
  try {
    for (const chunk of chunks) writeFileSync(descriptor, chunk);
  } finally {
    closeSync(descriptor);
  }
}

/** Writes a graph as a model that ONNX Runtime can load, without changing the graph. */
function writeLoadableModel(source: Graph, path: string): void {
  const graph = source.clone();
  decomposeUnsupportedGelus(graph);
  graph.prune();
  if (countWeightBytes(graph) <= MAX_INLINE_BYTES) {
    writeNewFile(path, [encodeGraph(graph)]);
    return;
  }
  const { model, data } = encodeWithExternalData(graph, `${basename(path)}.data`);
  writeNewFile(`${path}.data`, data);
  writeNewFile(path, [model]);
}

/** Returns the path for a pass's dump, numbered after every dump that the folder already has. */
function chooseDumpPath(folder: string, passName: string): string {
  const numbers = readdirSync(folder).map((name) => Number(/^(\d+)-.*\.onnx(\.data)?$/.exec(name)?.[1] ?? 0));
  const number = 1 + numbers.reduce((highest, other) => Math.max(highest, other), 0);
  return join(folder, `${String(number).padStart(NUMBER_DIGITS, '0')}-${passName}.onnx`);
}

/** The dumps that the environment asks of this process. */
class GraphDumper {
  /** Receives each message. The command line replaces it, since it does not show its child process's stderr. */
  print = (line: string): void => console.error(line);
  readonly #passesRun = new Set<string>();
  #hasReported = false;

  constructor(
    private readonly requestedNames: readonly string[],
    private readonly folder: string,
  ) {}

  /**
   * Dumps the graph if this pass was asked for. A failure is only printed: if it were thrown, the rewrite would be left
   * out, and so the dump would change the model that is being debugged.
   */
  dumpAfter(passName: string, graph: Graph, hasChanged: boolean): void {
    this.#passesRun.add(passName);
    const isRequested =
      this.requestedNames.includes(passName) || (hasChanged && this.requestedNames.includes(ALL_PASSES));
    if (!isRequested) return;
    try {
      mkdirSync(this.folder, { recursive: true });
      const path = chooseDumpPath(this.folder, passName);
      writeLoadableModel(graph, path);
      this.print(`Dumped the graph after ${passName}${hasChanged ? '' : ', which changed nothing,'} to ${path}`);
    } catch (error) {
      this.print(`Cannot dump the graph after ${passName} into ${this.folder}: ${describeError(error)}.`);
    }
  }

  /** Prints the requested names that matched no pass. Only the first call does anything. */
  reportUnmatchedNames(): void {
    if (this.#hasReported) return;
    this.#hasReported = true;
    const unmatched = this.requestedNames.filter((name) =>
      name === ALL_PASSES ? !this.#passesRun.size : !this.#passesRun.has(name),
    );
    if (!unmatched.length) return;
    const passesRun = this.#passesRun.size ? `These ran: ${[...this.#passesRun].join(', ')}` : 'None ran';
    this.print(`KENOSIS_DUMP_AFTER: no pass matched ${unmatched.join(', ')}. ${passesRun}.`);
  }
}

function createDumperFromEnvironment(): GraphDumper | undefined {
  const { KENOSIS_DUMP_AFTER, KENOSIS_DUMP_DIR } = process.env;
  const names = KENOSIS_DUMP_AFTER?.match(/[^,\s]+/g);
  if (!names) return undefined;
  const dumper = new GraphDumper(names, resolve(KENOSIS_DUMP_DIR || DEFAULT_FOLDER));
  // A program may call the library many times, so only at its end is a name known to match nothing.
  if (isMainThread) process.once('exit', () => dumper.reportUnmatchedNames());
  return dumper;
}

/** This process's dumper, or undefined unless `KENOSIS_DUMP_AFTER` is set. */
export const graphDumper = createDumperFromEnvironment();
