/**
 * Reads one ONNX model from a path, a file URL or bytes. For anything else, it throws an error that says what the file
 * is and what to do.
 */

import { statSync } from 'node:fs';
import { extname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { onnx } from 'onnx-proto';
import { globSync } from 'tinyglobby';
import type { ModelSource } from '../../common/api/options.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { readRange } from '../../common/files.js';
import type { Graph } from '../graph/graph.js';
import { decodeModel } from './codec.js';
import { ExternalData } from './external-data.js';
import { modernize } from './modernize.js';
import type { TargetOpset } from './raise-opset.js';
import { listNestedGraphs } from './subgraphs.js';
import { isExternal, readTensor, writeInlineTensor } from './tensors.js';
import { toGraph } from './to-graph.js';

/** One .onnx file, read into the graph IR. */
export interface ModelFile {
  /** The name that messages use for the model: its path, or "The model". */
  name: string;
  /** The path of the .onnx file. Absent for a model that was passed as bytes. */
  path?: string;
  /** The paths of the .onnx file and its external data files. */
  paths: string[];
  /** The total size in bytes of the model and its external data files. */
  bytes: number;
  /** The graph as the file has it. */
  graph: Graph;
  /**
   * Creates an equivalent graph with its functions inlined and no weight listed as an input. Its opset is raised to at
   * least 13, or to at least `laterOpset` if that is given.
   */
  createModernizedGraph(laterOpset?: TargetOpset): Graph;
}

/** The size of the largest protobuf message. */
const MAX_FILE_BYTES = 2 ** 31 - 1;
/** The number of leading bytes that are compared with the signatures of other formats. */
const SIGNATURE_BYTES = 64;

/** The formats that users pass by mistake. `magic` matches a file's first bytes, read as Latin-1. */
const OTHER_FORMATS: { name: string; magic?: RegExp; extensions: string[]; remedy: string }[] = [
  { name: 'a Git LFS pointer', magic: /^version https:\/\/git-lfs/, extensions: [], remedy: 'Run `git lfs pull`' },
  { name: 'a web page', magic: /^\s*<(!doctype|html)/i, extensions: [], remedy: 'Download the raw file' },
  { name: 'a TensorFlow Lite model', magic: /^.{4}TFL3/s, extensions: ['.tflite'], remedy: 'Convert it with tf2onnx' },
  {
    name: 'an ORT-format model',
    magic: /^.{4}ORTM/s,
    extensions: ['.ort'],
    remedy: 'Pass the .onnx file it came from',
  },
  { name: 'a Keras model', magic: /^\x89HDF/, extensions: ['.h5', '.keras'], remedy: 'Convert it with tf2onnx' },
  {
    name: 'a file of weights alone',
    magic: /^.{4}\0{4}\{"/s,
    extensions: ['.safetensors'],
    remedy: 'Export the model with torch.onnx.export or `optimum-cli export onnx`',
  },
  {
    name: 'a PyTorch checkpoint or another archive',
    magic: /^(PK|\x80)/,
    extensions: ['.pt', '.pth', '.ckpt'],
    remedy: 'Export the model with torch.onnx.export',
  },
];

/** Throws if a file's signature, or its extension, is that of a known format other than ONNX. */
function rejectOtherFormat(name: string, bytes: Uint8Array, evidence: 'signature' | 'extension'): void {
  const start = Buffer.from(bytes.subarray(0, SIGNATURE_BYTES)).toString('latin1');
  const format = OTHER_FORMATS.find(({ magic, extensions }) =>
    evidence === 'extension' ? extensions.includes(extname(name).toLowerCase()) : magic?.test(start),
  );
  if (format)
    throw new KenosisError('invalid-model', `${name} is ${format.name}, not an ONNX model. ${format.remedy}.`);
}

/**
 * Returns ", such as PATH" for the likeliest model in a folder, or '' if it has none. A repository keeps its model at
 * the top or one folder down, and its quantized variants have longer names.
 */
function suggestModelInFolder(path: string): string {
  const modelPaths = globSync(['*.onnx', '*/*.onnx'], { cwd: path }).sort(
    (a, b) => a.length - b.length || (a < b ? -1 : 1),
  );
  return modelPaths.length ? `, such as ${join(path, modelPaths[0])}` : '';
}

/** Reads a whole .onnx file. Its signature is checked first, so that a huge file of another format is not read. */
function readBytes(path: string): Uint8Array {
  try {
    const stats = statSync(path);
    if (stats.isDirectory())
      throw new KenosisError(
        'invalid-model',
        `Cannot read ${path}: it is a folder. Pass the path of an .onnx file${suggestModelInFolder(path)}.`,
      );
    if (!stats.isFile()) throw new Error('it is not a regular file');
    rejectOtherFormat(path, readRange(path, 0, SIGNATURE_BYTES), 'signature');
    if (stats.size <= MAX_FILE_BYTES) return readRange(path, 0, stats.size);
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    const hubHint =
      /^[\w-]+\/[\w.-]+$/.test(path) && !/\.onnx$/i.test(path)
        ? `, or hf:${path} for a model on the Hugging Face Hub`
        : '';
    const message = `Cannot read ${path}: ${describeError(error)}. Pass the path of an .onnx file${hubHint}.`;
    throw new KenosisError('invalid-model', message, error);
  }
  throw new KenosisError('invalid-model', `${path} is over ONNX's limit of 2 GiB. Save it with external data.`);
}

/** Decodes a model, or throws an error with the likeliest reason why the bytes are not one. */
function decodeOrExplain(name: string, bytes: Uint8Array): onnx.IModelProto {
  rejectOtherFormat(name, bytes, 'signature');
  let cause: unknown;
  try {
    const model = decodeModel(bytes);
    if (model.graph && model.opsetImport?.length) return model;
  } catch (error) {
    cause = error;
  }
  // The extension is checked only after decoding has failed, since a valid model may have any name.
  rejectOtherFormat(name, bytes, 'extension');
  const problem = /depth/.test(describeError(cause))
    ? 'nests subgraphs over the limit of about 30 deep. Flatten its control flow'
    : `is ${bytes.length ? 'truncated, or not an ONNX model' : 'empty'}. Download or export it again`;
  throw new KenosisError('invalid-model', `${name} ${problem}.`, cause);
}

/**
 * Loads the external tensors of subgraphs and functions into their protobuf messages, and validates the tensors that
 * are already inline. Subgraphs and functions are written back as they were read, so they must not refer to the
 * source's data files.
 */
function inlineNestedTensors(model: onnx.IModelProto, external: ExternalData): void {
  const functionNodes = (model.functions ?? []).flatMap(({ node }) => node ?? []);
  const graphs = listNestedGraphs([...(model.graph?.node ?? []), ...functionNodes]);
  const attributes = [...functionNodes, ...graphs.flatMap(({ node }) => node ?? [])].flatMap(
    ({ attribute }) => attribute ?? [],
  );
  const tensors = [
    ...graphs.flatMap(({ initializer }) => initializer ?? []),
    ...attributes.flatMap(({ t }) => t ?? []),
  ];
  for (const proto of tensors) {
    const tensor = readTensor(proto, external);
    if (isExternal(proto)) Object.assign(proto, writeInlineTensor(tensor));
  }
}

/**
 * Converts any accepted kind of model source to a file path or bytes.
 * @throws If it is a URL other than `file:`, or not a model source at all.
 */
export function resolveModelSource(source: ModelSource): string | Uint8Array {
  if (typeof source === 'string' && !/^(file|https?):\/\//.test(source)) return source;
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  if (source instanceof ArrayBuffer) return new Uint8Array(source);
  const href = typeof source === 'string' ? source : source?.href;
  if (href?.startsWith('file:')) return fileURLToPath(href);
  const problem = href
    ? `Cannot read ${href}: Kenosis downloads only models that are named as hf:OWNER/NAME. Pass that, or`
    : 'That is no model. Pass';
  throw new KenosisError('invalid-model', `${problem} a path, a file: URL or the model's bytes.`);
}

/**
 * Reads and validates a model. Weights in external data files are read only when they are used.
 * @throws If the source cannot be read, or is not a valid ONNX model.
 */
export function readModel(modelSource: ModelSource): ModelFile {
  const source = resolveModelSource(modelSource);
  const path = typeof source === 'string' ? source : undefined;
  const name = path ?? 'The model';
  const bytes = typeof source === 'string' ? readBytes(source) : source;
  const model = decodeOrExplain(name, bytes);
  const external = new ExternalData(path);
  const reportAsInvalidModel = (build: () => Graph): Graph => {
    try {
      return build();
    } catch (error) {
      if (error instanceof KenosisError) throw error;
      const message = `${name} is not a valid model: ${describeError(error)}. Export it again.`;
      throw new KenosisError('invalid-model', message, error);
    }
  };
  const graph = reportAsInvalidModel(() => {
    inlineNestedTensors(model, external);
    return toGraph(model, external);
  });
  return {
    name,
    path,
    paths: [...(path ? [path] : []), ...external.files.keys()],
    bytes: [...external.files.values()].reduce((sum, size) => sum + size, bytes.length),
    graph,
    createModernizedGraph: (laterOpset) => reportAsInvalidModel(() => modernize(model, name, external, laterOpset)),
  };
}
