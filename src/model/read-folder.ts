import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import type { ModelSource } from '../api/options.js';
import { isHidden } from '../data/files/file-kinds.js';
import { readLines } from '../data/files/text-file.js';
import type { Graph } from '../graph/graph.js';
import { type ModelFile, pathOrBytes, readModel } from '../onnx/read.js';
import { KenosisError, reasonOf } from '../support/errors.js';
import { isFolder } from '../support/files.js';
import { sum } from '../support/math.js';

/** A file, or the graphs of a folder that its clients load. */
export interface Model {
  /** Absent for a file. */
  folder?: string;
  name: string;
  /** In the order in which they are first called. */
  parts: ModelFile[];
  /** The last of them. */
  main: ModelFile;
  bytes: number;
}

/** The sets of graphs that clients load, by the names that they look for. A merged decoder stands for the two that it joins. */
const LAYOUTS: readonly string[][] = [
  ['encoder_model.onnx', 'decoder_model_merged.onnx'],
  ['encoder_model.onnx', 'decoder_model.onnx', 'decoder_with_past_model.onnx'],
  ['model.onnx'],
  ['decoder_model_merged.onnx'],
  ['decoder_model.onnx', 'decoder_with_past_model.onnx'],
];

const OTHER_WEIGHTS =
  /\.(safetensors|bin|pt|pth|ckpt|h5|msgpack|ot|gguf|tflite|mlmodel|ort|pdparams)(\.index\.json)?$/i;
const GRAPH = /\.onnx([._]data(_\d+)?)?$/i;
/** sentence-transformers runs the layers after the graph from folders such as 2_Dense. */
const MODULE = /^[1-9]\d*_[A-Z]/;
/** No config or tokenizer is this large. */
const LARGEST_SMALL_FILE = 2 ** 26;

/** Paths from the folder, through links as a Hugging Face cache has them. */
function filesIn(folder: string, within = '', above: readonly bigint[] = []): string[] {
  const { ino } = statSync(join(folder, within), { bigint: true });
  if (above.includes(ino)) return [];
  const names = readdirSync(join(folder, within)).filter((name) => !isHidden(name));
  return names.sort().flatMap((name) => {
    const path = join(within, name);
    if (isFolder(join(folder, path))) return filesIn(folder, path, [...above, ino]);
    return statSync(join(folder, path), { throwIfNoEntry: false })?.isFile() ? [path] : [];
  });
}

/** A repository in a Hugging Face cache stands for the snapshot of its main branch, or its only one. */
function snapshotOf(folder: string): string {
  const snapshots = join(folder, 'snapshots');
  if (!isFolder(snapshots)) return folder;
  const main = join(folder, 'refs', 'main');
  const [name = ''] = existsSync(main) ? readLines(main) : readdirSync(snapshots).sort();
  return join(snapshots, basename(name.trim()));
}

function noGraphs(folder: string, files: readonly string[]): KenosisError {
  const graphs = files.filter((path) => /\.onnx$/i.test(path)).sort((a, b) => a.length - b.length);
  let problem = 'holds no .onnx file. Pass the path of one, or of a folder that Optimum exported';
  if (files.some((path) => OTHER_WEIGHTS.test(path)))
    problem = `holds weights, but no .onnx file. Export it first: optimum-cli export onnx --model ${folder} --task TASK ${resolve(folder)}-onnx`;
  if (graphs.length)
    problem = `is a folder with several graphs, under names that do not tell how they work together. Pass the path of one, such as ${join(folder, graphs[0])}`;
  return new KenosisError('invalid-model', `${folder} ${problem}.`);
}

function graphsIn(folder: string): string[] {
  const files = filesIn(folder);
  for (const place of ['', 'onnx']) {
    const layouts = LAYOUTS.map((names) => names.map((name) => join(place, name)));
    const layout = layouts.find((paths) => paths.every((path) => files.includes(path)));
    if (layout) return layout;
  }
  const graphs = files.filter((path) => /\.onnx$/i.test(path));
  if (graphs.length === 1) return graphs;
  throw noGraphs(folder, files);
}

export function modelOf(name: string, parts: ModelFile[], folder?: string): Model {
  return { folder, name, parts, main: parts[parts.length - 1], bytes: sum(parts.map(({ bytes }) => bytes)) };
}

export const graphsOf = ({ parts }: Model): Graph[] => parts.map(({ graph }) => graph);

export function readFileOrFolder(source: ModelSource): Model {
  const path = pathOrBytes(source);
  if (typeof path !== 'string' || !isFolder(path)) {
    const file = readModel(source);
    return modelOf(file.name, [file]);
  }
  try {
    const folder = snapshotOf(path);
    const parts = graphsIn(folder).map((own) => readModel(join(folder, own)));
    return modelOf(path, parts, folder);
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError('invalid-model', `Cannot read ${path}: ${reasonOf(error)}. Download it again.`, error);
  }
}

export interface Contents {
  /** In the order of the model's parts. */
  graphs: string[];
  copied: string[];
  leftOut: { path: string; reason: string }[];
}

/** What becomes of each file of a folder. */
export function contentsOf(folder: string, { parts }: Model): Contents {
  const within = (path: string): string => relative(folder, path);
  const own = parts.flatMap((file) => file.paths.map(within));
  const reasonToLeave = (path: string): string | undefined => {
    if (GRAPH.test(path)) return 'clients load the quantized graphs instead';
    if (OTHER_WEIGHTS.test(path) && !MODULE.test(path)) return "another framework's weights";
    return statSync(join(folder, path)).size > LARGEST_SMALL_FILE ? 'too large for a config' : undefined;
  };
  const others = filesIn(folder)
    .filter((path) => !own.includes(path))
    .map((path) => ({ path, reason: reasonToLeave(path) }));
  return {
    graphs: parts.map((file) => within(file.paths[0])),
    copied: others.flatMap(({ path, reason }) => (reason ? [] : [path])),
    leftOut: others.flatMap(({ path, reason }) => (reason ? [{ path, reason }] : [])),
  };
}
