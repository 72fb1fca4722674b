import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import type { ModelSource } from '../common/api/options.js';
import { describeError, KenosisError } from '../common/errors.js';
import { isFolder } from '../common/files.js';
import { sum } from '../common/math.js';
import { readLines } from '../common/text.js';
import { isHidden } from '../data/files/file-kinds.js';
import type { Graph } from '../ir/graph/graph.js';
import { type ModelFile, readModel, resolveModelSource } from '../ir/onnx/read.js';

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
  /** The paths of graphs that were set aside, each with the reason. A written folder has them as they are. */
  skippedGraphs?: ReadonlyMap<string, string>;
  /** The calibration and evaluation data inside the folder, relative to it. It is never copied to the output. */
  sampleFiles?: ReadonlySet<string>;
}

/** The sets of graphs that clients load, by the names that they look for. A merged decoder stands for the two that it joins. */
const LAYOUTS: readonly string[][] = [
  ['encoder_model.onnx', 'decoder_model_merged.onnx'],
  ['encoder_model.onnx', 'decoder_model.onnx', 'decoder_with_past_model.onnx'],
  ['text_model.onnx', 'vision_model.onnx', 'model.onnx'],
  ['model.onnx'],
  ['decoder_model_merged.onnx'],
  ['decoder_model.onnx', 'decoder_with_past_model.onnx'],
];

/** Of the many files that end in .bin or .pt, such as voices and n-grams, only those with such a name are a model's weights. */
export const NON_ONNX_WEIGHT_FILE =
  /(\.(safetensors|ckpt|h5|msgpack|ot|gguf|tflite|mlmodel|ort|pdparams|pth)|(model|weights?|checkpoint|optimizer|training_args)[^\\/]*\.(bin|pt))(\.index\.json)?$/i;

/** What exporters and quantizers add to the name of another form of a graph. */
const VARIANT = /[._-](quant(ized)?|q?u?int[48]|q[48]|fp16|bnb4|O[1-4]|opt(imized)?)(f16|[._-][\w.-]*)?(?=\.onnx$)/i;
const UNMERGED = /(?<=decoder)(_with_past)?_model(?=\.onnx$)/;

/** Whether a client loads another of these graphs in its place. */
export function isRedundantGraph(graph: string, all: readonly string[]): boolean {
  const plain = graph.replace(VARIANT, '');
  const others = [plain, plain.replace(UNMERGED, '_model_merged')].flatMap((path) => [
    path,
    path.replace(/^onnx[\\/]/, ''),
  ]);
  return others.some((other) => other !== graph && all.includes(other));
}

/** Paths from the folder, through links as a Hugging Face cache has them. */
export function listFilesRecursively(folder: string, within = '', above: readonly bigint[] = []): string[] {
  const { ino } = statSync(join(folder, within), { bigint: true });
  if (above.includes(ino)) return [];
  const names = readdirSync(join(folder, within)).filter((name) => !isHidden(name));
  return names.sort().flatMap((name) => {
    const path = join(within, name);
    if (isFolder(join(folder, path))) return listFilesRecursively(folder, path, [...above, ino]);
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
  const problem = files.some((path) => NON_ONNX_WEIGHT_FILE.test(path))
    ? `holds weights, but no .onnx file. Export it first: optimum-cli export onnx --model ${folder} --task TASK ${resolve(folder)}-onnx`
    : 'holds no .onnx file. Pass the path of one, or of a folder that Optimum exported';
  return new KenosisError('invalid-model', `${folder} ${problem}.`);
}

export const isOnnxPath = (path: string): boolean => /\.onnx$/i.test(path);

/** A graph comes after those whose results it reads. */
function inCallingOrder(parts: readonly ModelFile[]): ModelFile[] {
  const gives = (from: ModelFile, { graph }: ModelFile): boolean =>
    from.graph !== graph && from.graph.outputs.some(({ name }) => graph.inputs.some((input) => input.name === name));
  const readsOthers = (part: ModelFile): number => Number(parts.some((other) => gives(other, part)));
  return parts.toSorted((a, b) => readsOthers(a) - readsOthers(b));
}

/** The graphs of a known layout. Failing that, or if `whole` asks for them, all that a client may load. */
function partsIn(folder: string, whole: boolean): ModelFile[] {
  const files = listFilesRecursively(folder);
  const read = (paths: readonly string[]): ModelFile[] => paths.map((path) => readModel(join(folder, path)));
  const graphs = files.filter((path) => isOnnxPath(path) && !isRedundantGraph(path, files));
  if (!graphs.length) throw noGraphs(folder, files);
  const layouts = ['', 'onnx'].flatMap((place) => LAYOUTS.map((names) => names.map((name) => join(place, name))));
  const layout = layouts.find((paths) => paths.every((path) => files.includes(path)));
  return layout && !(whole && graphs.length > layout.length) ? read(layout) : inCallingOrder(read(graphs));
}

export function createModel(name: string, parts: ModelFile[], folder?: string): Model {
  return { folder, name, parts, main: parts[parts.length - 1], bytes: sum(parts.map(({ bytes }) => bytes)) };
}

export const getGraphs = ({ parts }: Model): Graph[] => parts.map(({ graph }) => graph);

/** A part's path in its folder, without the extension. */
export const getPartName = ({ folder = '' }: Model, { name }: ModelFile): string =>
  relative(folder, name).replace(/\.onnx$/i, '');

export function readFileOrFolder(source: ModelSource, { whole = false } = {}): Model {
  const path = resolveModelSource(source);
  if (typeof path !== 'string' || !isFolder(path)) {
    const file = readModel(source);
    return createModel(file.name, [file]);
  }
  try {
    const folder = snapshotOf(path);
    return createModel(path, partsIn(folder, whole), folder);
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError('invalid-model', `Cannot read ${path}: ${describeError(error)}. Download it again.`, error);
  }
}

/** The other forms of a folder's model that stand beside it, as `_quantized` and `_fp16` do on the Hub. */
export function listVariantLoaders(model: Model): (() => Model)[] {
  const { folder, name, parts } = model;
  if (!folder) return [];
  const files = listFilesRecursively(folder).filter(isOnnxPath);
  const formsOf = (part: ModelFile): string[] => {
    const own = relative(folder, part.name);
    return files.filter((path) => VARIANT.test(path) && [own, join('onnx', own)].includes(path.replace(VARIANT, '')));
  };
  const suffixOf = (path: string): string | undefined => VARIANT.exec(path)?.[0];
  return [...new Set(parts.flatMap(formsOf).map(suffixOf))].map((suffix) => () => {
    const paths = parts.map((part) => formsOf(part).find((path) => suffixOf(path) === suffix));
    const files = paths.map((path, at) => (path ? readModel(join(folder, path)) : parts[at]));
    return createModel(name, files, folder);
  });
}
