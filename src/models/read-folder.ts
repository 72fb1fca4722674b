/**
 * Reads a model from an .onnx file or from a folder, such as an Optimum export or a Hugging Face cache entry.
 *
 * A *part* is one graph of a model, such as its encoder. A *client* is a library that loads the folder, such as
 * transformers.js or Optimum. A *variant* is the same graph in another precision, under a suffix such as `_fp16`.
 */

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

/** A single graph, or the graphs of a folder that are used together. */
export interface Model {
  /** The folder that holds the files. Absent for a single file. */
  folder?: string;
  /** The name for messages, which is normally the path that the user passed. */
  name: string;
  /** The graphs, in the order in which they are first called. In a folder, each one's `name` is its file's path. */
  parts: ModelFile[];
  /** The last part, which is taken to produce the model's outputs. */
  main: ModelFile;
  /** The total size of the parts' files, in bytes. */
  bytes: number;
  /** The graphs that cannot be quantized, by path, each with the reason. They are copied to the output unchanged. */
  skippedGraphs?: ReadonlyMap<string, string>;
  /** The calibration and evaluation data inside the folder, relative to it. It is never copied to the output. */
  sampleFiles?: ReadonlySet<string>;
}

/**
 * The known *layouts*: the sets of file names that clients load together, in order of preference. A merged decoder does
 * the work of both `decoder_model` and `decoder_with_past_model`.
 */
const KNOWN_LAYOUTS: readonly string[][] = [
  ['encoder_model.onnx', 'decoder_model_merged.onnx'],
  ['encoder_model.onnx', 'decoder_model.onnx', 'decoder_with_past_model.onnx'],
  ['text_model.onnx', 'vision_model.onnx', 'model.onnx'],
  ['model.onnx'],
  ['decoder_model_merged.onnx'],
  ['decoder_model.onnx', 'decoder_with_past_model.onnx'],
];

/**
 * The names of other frameworks' weight files. `.bin` and `.pt` files also hold other data, such as speaker embeddings
 * and n-grams, so those match only with a name like `pytorch_model.bin`.
 */
export const NON_ONNX_WEIGHT_FILE =
  /(\.(safetensors|ckpt|h5|msgpack|ot|gguf|tflite|mlmodel|ort|pdparams|pth)|(model|weights?|checkpoint|optimizer|training_args)[^\\/]*\.(bin|pt))(\.index\.json)?$/i;

/** The suffixes that exporters and quantizers give a variant, such as `_quantized`, `_q4f16` or `_O2`. */
const VARIANT_SUFFIX =
  /[._-](quant(ized)?|q?u?int[48]|q[48]|fp16|bnb4|O[1-4]|opt(imized)?)(f16|[._-][\w.-]*)?(?=\.onnx$)/i;

/** What follows "decoder" in the names of the two graphs that a merged decoder replaces. */
const UNMERGED_DECODER_SUFFIX = /(?<=decoder)(_with_past)?_model(?=\.onnx$)/;

/** Whether another of `files` holds the same graph: its unsuffixed original, its merged decoder, or a copy outside `onnx/`. */
export function isRedundantGraph(graphPath: string, files: readonly string[]): boolean {
  const original = graphPath.replace(VARIANT_SUFFIX, '');
  const merged = original.replace(UNMERGED_DECODER_SUFFIX, '_model_merged');
  const equivalents = [original, merged].flatMap((path) => [path, path.replace(/^onnx[\\/]/, '')]);
  return equivalents.some((path) => path !== graphPath && files.includes(path));
}

/**
 * Lists a folder's files at any depth, sorted and relative to it, without hidden ones. Symbolic links are followed,
 * since a Hugging Face cache consists of them.
 *
 * @param subfolder The folder that the recursion has reached.
 * @param ancestorInodes The inodes of the folders above it, to stop at a cycle of links.
 */
export function listFilesRecursively(folder: string, subfolder = '', ancestorInodes: readonly bigint[] = []): string[] {
  const { ino } = statSync(join(folder, subfolder), { bigint: true });
  if (ancestorInodes.includes(ino)) return [];
  const names = readdirSync(join(folder, subfolder)).filter((name) => !isHidden(name));
  return names.sort().flatMap((name) => {
    const path = join(subfolder, name);
    if (isFolder(join(folder, path))) return listFilesRecursively(folder, path, [...ancestorInodes, ino]);
    return statSync(join(folder, path), { throwIfNoEntry: false })?.isFile() ? [path] : [];
  });
}

/** Resolves a repository in a Hugging Face cache to its main branch's snapshot, or else its first. Other folders are returned as they are. */
function resolveCacheSnapshot(folder: string): string {
  const snapshots = join(folder, 'snapshots');
  if (!isFolder(snapshots)) return folder;
  const mainRef = join(folder, 'refs', 'main');
  const [commit = ''] = existsSync(mainRef) ? readLines(mainRef) : readdirSync(snapshots).sort();
  return join(snapshots, basename(commit.trim()));
}

function createNoGraphsError(folder: string, files: readonly string[]): KenosisError {
  const problem = files.some((path) => NON_ONNX_WEIGHT_FILE.test(path))
    ? `holds weights, but no .onnx file. Export it first: optimum-cli export onnx --model ${folder} --task TASK ${resolve(folder)}-onnx`
    : 'holds no .onnx file. Pass the path of one, or of a folder that Optimum exported';
  return new KenosisError('invalid-model', `${folder} ${problem}.`);
}

/** Whether a path ends in `.onnx`. */
export const isOnnxPath = (path: string): boolean => /\.onnx$/i.test(path);

/**
 * Approximates the call order: the parts that read another part's output, matched by name, move after the parts that do
 * not.
 */
function sortByCallOrder(parts: readonly ModelFile[]): ModelFile[] {
  const suppliesInputTo = (producer: ModelFile, consumer: ModelFile): boolean =>
    producer.graph !== consumer.graph &&
    producer.graph.outputs.some(({ name }) => consumer.graph.inputs.some((input) => input.name === name));
  const readsAnotherPart = (part: ModelFile): boolean => parts.some((other) => suppliesInputTo(other, part));
  return parts.toSorted((a, b) => Number(readsAnotherPart(a)) - Number(readsAnotherPart(b)));
}

/**
 * Reads the graphs of the first known layout that the folder matches. It reads all the non-redundant graphs instead if
 * no layout matches, or if `readsAllGraphs` is set and they outnumber the layout's.
 */
function readParts(folder: string, readsAllGraphs: boolean): ModelFile[] {
  const files = listFilesRecursively(folder);
  const readGraphs = (paths: readonly string[]): ModelFile[] => paths.map((path) => readModel(join(folder, path)));
  const graphPaths = files.filter((path) => isOnnxPath(path) && !isRedundantGraph(path, files));
  if (!graphPaths.length) throw createNoGraphsError(folder, files);
  const layouts = ['', 'onnx'].flatMap((subfolder) =>
    KNOWN_LAYOUTS.map((names) => names.map((name) => join(subfolder, name))),
  );
  const layout = layouts.find((paths) => paths.every((path) => files.includes(path)));
  if (!layout || (readsAllGraphs && graphPaths.length > layout.length)) return sortByCallOrder(readGraphs(graphPaths));
  return readGraphs(layout);
}

/** Creates a model from its parts, which must be in call order. */
export function createModel(name: string, parts: ModelFile[], folder?: string): Model {
  return { folder, name, parts, main: parts[parts.length - 1], bytes: sum(parts.map(({ bytes }) => bytes)) };
}

/** Returns a new array of the parts' graphs. */
export const getGraphs = ({ parts }: Model): Graph[] => parts.map(({ graph }) => graph);

/** Returns a part's path in its folder, without the extension. */
export const getPartName = ({ folder = '' }: Model, { name }: ModelFile): string =>
  relative(folder, name).replace(/\.onnx$/i, '');

/**
 * Reads a model from a file, a folder or bytes.
 *
 * @param options.readsAllGraphs Whether to read every graph of a folder, and not only those of a known layout.
 * @throws KenosisError `invalid-model` if it cannot be read.
 */
export function readFileOrFolder(source: ModelSource, { readsAllGraphs = false } = {}): Model {
  const path = resolveModelSource(source);
  if (typeof path !== 'string' || !isFolder(path)) {
    const file = readModel(source);
    return createModel(file.name, [file]);
  }
  try {
    const folder = resolveCacheSnapshot(path);
    return createModel(path, readParts(folder, readsAllGraphs), folder);
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError('invalid-model', `Cannot read ${path}: ${describeError(error)}. Download it again.`, error);
  }
}

const getVariantSuffix = (path: string): string | undefined => VARIANT_SUFFIX.exec(path)?.[0];

/**
 * Returns one function for each variant suffix in a model's folder, which reads the model in that variant.
 * A part that has no file with the suffix is used as it is.
 */
export function listVariantLoaders(model: Model): (() => Model)[] {
  const { folder, name, parts } = model;
  if (!folder) return [];
  const variantFiles = listFilesRecursively(folder).filter((path) => isOnnxPath(path) && VARIANT_SUFFIX.test(path));
  const listVariantPaths = (part: ModelFile): string[] => {
    const partPath = relative(folder, part.name);
    const originals = [partPath, join('onnx', partPath)];
    return variantFiles.filter((path) => originals.includes(path.replace(VARIANT_SUFFIX, '')));
  };
  const readVariant = (suffix: string | undefined): Model => {
    const variantParts = parts.map((part) => {
      const variantPath = listVariantPaths(part).find((path) => getVariantSuffix(path) === suffix);
      return variantPath ? readModel(join(folder, variantPath)) : part;
    });
    return createModel(name, variantParts, folder);
  };
  const suffixes = new Set(parts.flatMap(listVariantPaths).map(getVariantSuffix));
  return [...suffixes].map((suffix) => () => readVariant(suffix));
}
