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
import type { OpsetStage } from './raise-opset.js';
import { listNestedGraphs } from './subgraphs.js';
import { isExternal, readTensor, writeInlineTensor } from './tensors.js';
import { toGraph } from './to-graph.js';

export interface ModelFile {
  /** What messages call it. */
  name: string;
  /** Absent for a model that came as bytes. */
  path?: string;
  /** The model and its data files. */
  paths: string[];
  bytes: number;
  graph: Graph;
  /** A new graph of the same function, at opset 13 or later and with no weight listed as an input. */
  createModernizedGraph(further?: OpsetStage): Graph;
}

const MAX_FILE_BYTES = 2 ** 31 - 1;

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

function refuseOtherFormat(name: string, bytes: Uint8Array, byExtension: boolean): void {
  const start = Buffer.from(bytes.subarray(0, 64)).toString('latin1');
  const format = OTHER_FORMATS.find(({ magic, extensions }) =>
    byExtension ? extensions.includes(extname(name).toLowerCase()) : magic?.test(start),
  );
  if (format)
    throw new KenosisError('invalid-model', `${name} is ${format.name}, not an ONNX model. ${format.remedy}.`);
}

/** A repository keeps its model at the top, or one folder down. Its quantized variants have longer names. */
function exampleIn(path: string): string {
  const found = globSync(['*.onnx', '*/*.onnx'], { cwd: path }).sort((a, b) => a.length - b.length || (a < b ? -1 : 1));
  return found.length ? `, such as ${join(path, found[0])}` : '';
}

function readBytes(path: string): Uint8Array {
  try {
    const stats = statSync(path);
    if (stats.isDirectory())
      throw new KenosisError(
        'invalid-model',
        `Cannot read ${path}: it is a folder. Pass the path of an .onnx file${exampleIn(path)}.`,
      );
    if (!stats.isFile()) throw new Error('it is not a regular file');
    refuseOtherFormat(path, readRange(path, 0, 64), false);
    if (stats.size <= MAX_FILE_BYTES) return readRange(path, 0, stats.size);
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    const message = `Cannot read ${path}: ${describeError(error)}. Pass the path of an .onnx file.`;
    throw new KenosisError('invalid-model', message, error);
  }
  throw new KenosisError('invalid-model', `${path} is over ONNX's limit of 2 GiB. Save it with external data.`);
}

function decode(name: string, bytes: Uint8Array): onnx.IModelProto {
  refuseOtherFormat(name, bytes, false);
  let cause: unknown;
  try {
    const model = decodeModel(bytes);
    if (model.graph && model.opsetImport?.length) return model;
  } catch (error) {
    cause = error;
  }
  refuseOtherFormat(name, bytes, true);
  const problem = /depth/.test(describeError(cause))
    ? 'nests subgraphs over the limit of about 30 deep. Flatten its control flow'
    : `is ${bytes.length ? 'truncated, or not an ONNX model' : 'empty'}. Download or export it again`;
  throw new KenosisError('invalid-model', `${name} ${problem}.`, cause);
}

/** Subgraphs and functions are written back as they were read, so their tensors must not point at the old files. */
function inlineNestedTensors(model: onnx.IModelProto, external: ExternalData): void {
  const bodies = (model.functions ?? []).flatMap(({ node }) => node ?? []);
  const graphs = listNestedGraphs([...(model.graph?.node ?? []), ...bodies]);
  const attributes = [...bodies, ...graphs.flatMap(({ node }) => node ?? [])].flatMap(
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

export function resolveModelSource(source: ModelSource): string | Uint8Array {
  if (typeof source === 'string' && !/^(file|https?):\/\//.test(source)) return source;
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  if (source instanceof ArrayBuffer) return new Uint8Array(source);
  const href = typeof source === 'string' ? source : source?.href;
  if (href?.startsWith('file:')) return fileURLToPath(href);
  const problem = href
    ? `Cannot read ${href}: Kenosis fetches nothing. Download it, and pass`
    : 'That is no model. Pass';
  throw new KenosisError('invalid-model', `${problem} a path, a file: URL or the model's bytes.`);
}

export function readModel(given: ModelSource): ModelFile {
  const source = resolveModelSource(given);
  const path = typeof source === 'string' ? source : undefined;
  const name = path ?? 'The model';
  const bytes = typeof source === 'string' ? readBytes(source) : source;
  const model = decode(name, bytes);
  const external = new ExternalData(path);
  const guarded = (build: () => Graph): Graph => {
    try {
      return build();
    } catch (error) {
      if (error instanceof KenosisError) throw error;
      const message = `${name} is not a valid model: ${describeError(error)}. Export it again.`;
      throw new KenosisError('invalid-model', message, error);
    }
  };
  const graph = guarded(() => {
    inlineNestedTensors(model, external);
    return toGraph(model, external);
  });
  return {
    name,
    path,
    paths: [...(path ? [path] : []), ...external.files.keys()],
    bytes: [...external.files.values()].reduce((sum, size) => sum + size, bytes.length),
    graph,
    createModernizedGraph: (further) => guarded(() => modernize(model, name, external, further)),
  };
}
