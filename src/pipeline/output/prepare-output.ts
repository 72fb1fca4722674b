import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { toFlagName } from '../../common/api/check-options.js';
import type { QuantizeOptions } from '../../common/api/options.js';
import type { QuantizeResult } from '../../common/api/results.js';
import { KenosisError, required } from '../../common/errors.js';
import { readFileChunks } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import { piperConfigPath } from '../../data/configs/find.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { classifyFolderContents } from '../../models/folder-contents.js';
import { getGraphs, type Model } from '../../models/read-folder.js';
import { assertAbsentOrWrittenByKenosis, listProtectedPaths } from './protect.js';
import { getHubDataPath, updateTransformersJsConfig } from './transformers-js-config.js';
import { checkWritable, encodeModelFiles, type OutputFile, packageModel, writeFilesAtomically } from './write-files.js';
import { checkFolderWritable, writeFolder } from './write-folder.js';

/** A quantized model that is ready to be written, in the shape that its source had. */
export interface PendingOutput {
  resultFields: Pick<QuantizeResult, 'source' | 'output' | 'folder' | 'model'>;
  /** `report` is the page, if one was asked for. */
  write(report: Uint8Array | undefined, job: Job): Promise<void>;
}

export function checkOutputOptions(model: Model, options: QuantizeOptions): void {
  const { folder, name, parts } = model;
  const { output, report } = options;
  const sources = listProtectedPaths([model], options);
  const others = (['precision', 'target', 'maxSize', 'report'] as const).find((flag) => options[flag] !== undefined);
  if (options.dtypes && (!folder || others)) {
    const problem = others
      ? `sets each variant's precision and target, and writes its own table. Leave ${toFlagName(others)} out`
      : `writes a folder, and ${name} is a file. Pass its folder`;
    throw new KenosisError('invalid-option', `--dtypes ${problem}.`);
  }
  if (!folder) {
    const beside = voiceFiles(parts[0], output).map(({ path }) => path);
    checkWritable([output, output && `${output}.data`, report, ...beside], sources);
    if (output && options.overwrite === false) assertAbsentOrWrittenByKenosis(output, [`${output}.data`, ...beside]);
    return;
  }
  if (!output)
    throw new KenosisError('invalid-option', `${name} is a folder, so the result is one too. Give an output path.`);
  checkFolderWritable(output, name, sources, report);
  checkWritable([report], sources);
}

/** A copy of the config that Piper looks for beside a voice. */
function voiceFiles({ path }: ModelFile, output: string | undefined): OutputFile[] {
  const config = path && piperConfigPath(path);
  return output && config && existsSync(config)
    ? [{ path: piperConfigPath(output), chunks: readFileChunks(config) }]
    : [];
}

const CARD = 'variants.md';

/** A copy of a file. config.json also gets the graphs that have a data file, unless that list is absent. */
function copyForClients(
  folder: string,
  path: string,
  withData: readonly string[] | undefined,
  hasPlainNames: boolean,
): OutputFile {
  const changed =
    path === 'config.json' && withData
      ? updateTransformersJsConfig(join(folder, path), withData, hasPlainNames)
      : undefined;
  return { path, chunks: changed ? [changed] : readFileChunks(join(folder, path)) };
}

/** Throws if a new data file would take the name of one that a copied graph still reads. */
function assertDistinctPaths(files: readonly OutputFile[], { name }: Model): void {
  const paths = files.map(({ path }) => path);
  const shared = paths.find((path, index) => paths.indexOf(path) !== index);
  if (!shared) return;
  const problem = `${shared} in ${name} holds the weights of both a quantized graph and one that is only copied`;
  throw new KenosisError('unsupported-model', `${problem}. Save each graph with its own data file.`);
}

/** `graphs` has one for each part of the source. */
export function prepareOutput(source: Model, graphs: readonly Graph[], options: QuantizeOptions): PendingOutput {
  const { folder, main, bytes } = source;
  const { output, report, externalData } = options;
  const reportFiles = (page?: Uint8Array): OutputFile[] => (report && page ? [{ path: report, chunks: [page] }] : []);
  if (!folder || !output) {
    const { files, bytes: written, model } = packageModel(graphs[0], output, externalData);
    return {
      resultFields: {
        source: { path: main.paths[0] ?? null, bytes },
        output: { path: output ?? null, bytes: written },
        ...(model && { model }),
      },
      write: (page, job) => writeFilesAtomically([...files, ...voiceFiles(main, output), ...reportFiles(page)], job),
    };
  }
  const contents = classifyFolderContents(folder, source);
  const models = contents.graphs.map((path, at) =>
    encodeModelFiles(graphs[at], path, externalData, getHubDataPath(path)),
  );
  const withData = contents.graphs.filter((_, at) => models[at].files.length > 1);
  const isForClients = dirname(contents.graphs[0]) === 'onnx';
  const copies = contents.copied.map((path) => copyForClients(folder, path, isForClients ? withData : undefined, true));
  const files = [...models.flatMap((model) => model.files), ...copies];
  assertDistinctPaths(files, source);
  return {
    resultFields: {
      source: { path: source.name, bytes },
      output: { path: output, bytes: sum(models.map((model) => model.bytes)) },
      folder: { graphs: contents.graphs, unquantized: contents.unquantized, leftOut: contents.leftOut },
    },
    async write(page, job) {
      await writeFolder(output, files, job);
      await writeFilesAtomically(reportFiles(page), job);
    },
  };
}

/** The Hub's layout: each part in `onnx/` as FP32 under its own name, and under a suffix for each variant. `table` is for a model card. */
export function prepareHubOutput(
  source: Model,
  variants: readonly { suffix: string; graphs: Graph[] }[],
  table: string,
  options: QuantizeOptions,
): PendingOutput {
  const [folder, output] = [required(source.folder, 'folder'), required(options.output, 'output')];
  const { graphs: names, copied, ...noted } = classifyFolderContents(folder, source);
  const models = [{ suffix: '', graphs: getGraphs(source) }, ...variants].flatMap(({ suffix, graphs }) =>
    graphs.map((graph, at) => {
      const path = join('onnx', names[at].replace(/^onnx[\\/]/, '').replace(/\.onnx$/i, `${suffix}.onnx`));
      return { path, ...encodeModelFiles(graph, path, options.externalData, getHubDataPath(path)) };
    }),
  );
  const withData = models.filter(({ files }) => files.length > 1).map(({ path }) => path);
  const copies = copied.filter((path) => path !== CARD).map((path) => copyForClients(folder, path, withData, false));
  const card = { path: CARD, chunks: [Buffer.from(`${table}\n`)] };
  const files = [...models.flatMap((model) => model.files), ...copies, card];
  assertDistinctPaths(files, source);
  return {
    resultFields: {
      source: { path: source.name, bytes: source.bytes },
      output: { path: output, bytes: sum(models.map(({ bytes }) => bytes)) },
      folder: { graphs: models.map(({ path }) => path), ...noted },
    },
    write: (_, job) => writeFolder(output, files, job),
  };
}
