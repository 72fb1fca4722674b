/**
 * Lays out a quantized model as files: one file for a source file, a folder for a source folder, or the Hugging Face
 * Hub's layout for `--dtypes`. Nothing reaches the disk until `PendingOutput.write` is called.
 *
 * A *part* is one graph of a model, and the *main* part is the last, or the only one of a single file.
 * A *data file* holds a graph's weights as ONNX external data.
 * A *variant* is the whole model in one of the precisions that `--dtypes` lists.
 */

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Target } from '../../backends/targets/targets.js';
import { toFlagName } from '../../common/api/choices.js';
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
import type { OutputSettings } from '../../quantization/prepare/run-context.js';
import { assertAbsentOrWrittenByKenosis, listProtectedPaths } from './protect.js';
import { embedChatTemplate, getTransformersJsDataPath, updateTransformersJsConfig } from './transformers-js-config.js';
import {
  checkWritable,
  encodeAsFilesOrBytes,
  encodeModelFiles,
  type OutputFile,
  writeFilesAtomically,
} from './write-files.js';
import { checkFolderWritable, writeFolder } from './write-folder.js';

/** A quantized model that is encoded and ready to be written. */
export interface PendingOutput {
  /** The fields of the command's result that describe the source and the output files. */
  resultFields: Pick<QuantizeResult, 'source' | 'output' | 'folder' | 'model'>;
  /** Writes the model's files, and `otherFiles`, such as the HTML report and the plan. */
  write(otherFiles: readonly OutputFile[], job: Job): Promise<void>;
}

/** The Markdown file that compares the variants of `--dtypes`, for pasting into a model card. */
const VARIANTS_TABLE_FILE = 'variants.md';

const OPTIONS_INCOMPATIBLE_WITH_DTYPES = ['plan', 'savePlan', 'precision', 'target', 'maxSize', 'report'] as const;

/** Checks that the output paths suit the model and can be written, so that a mistake fails before minutes of work. */
export function checkOutputOptions(model: Model, options: QuantizeOptions): void {
  const { folder, name, parts } = model;
  const { output, report, savePlan } = options;
  const protectedPaths = listProtectedPaths([model], options);
  const conflictingOption = OPTIONS_INCOMPATIBLE_WITH_DTYPES.find((option) => options[option] !== undefined);
  if (options.dtypes && (!folder || conflictingOption)) {
    const problem = conflictingOption
      ? `sets each variant's precision and target, and writes its own table. Leave ${toFlagName(conflictingOption)} out`
      : `writes a folder, and ${name} is a file. Pass its folder`;
    throw new KenosisError('invalid-option', `--dtypes ${problem}.`);
  }
  if (!folder) {
    const configPaths = copyPiperConfig(parts[0], output).map(({ path }) => path);
    checkWritable([output, output && `${output}.data`, report, savePlan, ...configPaths], protectedPaths, savePlan);
    if (output && options.overwrite === false)
      assertAbsentOrWrittenByKenosis(output, [`${output}.data`, ...configPaths]);
    return;
  }
  if (!output)
    throw new KenosisError('invalid-option', `${name} is a folder, so the result is one too. Give an output path.`);
  checkFolderWritable(output, name, protectedPaths, [report, savePlan]);
  checkWritable([report, savePlan], protectedPaths, savePlan);
}

/** Returns a copy of the config that the Piper text-to-speech engine expects beside a model, if the source has one. */
function copyPiperConfig({ path }: ModelFile, output: string | undefined): OutputFile[] {
  const configPath = path && piperConfigPath(path);
  if (!output || !configPath || !existsSync(configPath)) return [];
  return [{ path: piperConfigPath(output), chunks: readFileChunks(configPath) }];
}

/** What a folder in the layout of transformers.js holds. */
interface TransformersJsLayout {
  /** The written graphs that have a data file. */
  graphsWithDataFile: readonly string[];
  /** The dtypes that a client may ask for. */
  dtypes: readonly string[];
}

/** Returns a copy of one file of the source folder. If the folder has the layout of transformers.js, its configs are updated. */
function copyFolderFile(folder: string, path: string, layout: TransformersJsLayout | undefined): OutputFile {
  const sourcePath = join(folder, path);
  let updated: Uint8Array | undefined;
  if (layout && path === 'config.json')
    updated = updateTransformersJsConfig(sourcePath, layout.graphsWithDataFile, layout.dtypes);
  if (layout && path === 'tokenizer_config.json') updated = embedChatTemplate(sourcePath);
  return { path, chunks: updated ? [updated] : readFileChunks(sourcePath) };
}

/** Throws if a quantized graph's data file would have the same path as the copied data file of an unquantized graph. */
function assertDistinctPaths(files: readonly OutputFile[], { name }: Model): void {
  const paths = files.map(({ path }) => path);
  const duplicate = paths.find((path, index) => paths.indexOf(path) !== index);
  if (!duplicate) return;
  const problem = `${duplicate} in ${name} holds the weights of both a quantized graph and one that is only copied`;
  throw new KenosisError('unsupported-model', `${problem}. Save each graph with its own data file.`);
}

/** Lays out a single graph. Without an output path, its bytes are returned in the result instead. */
function prepareFileOutput(source: Model, graph: Graph, { output, externalData }: OutputSettings): PendingOutput {
  const { files, bytes, model } = encodeAsFilesOrBytes(graph, output, externalData);
  return {
    resultFields: {
      source: { path: source.main.paths[0] ?? null, bytes: source.bytes },
      output: { path: output ?? null, bytes },
      ...(model && { model }),
    },
    write: (otherFiles, job) =>
      writeFilesAtomically([...files, ...copyPiperConfig(source.main, output), ...otherFiles], job),
  };
}

/**
 * Lays out a quantized model as a file or as a folder, like its source. A folder keeps its file names, configs and
 * tokenizer. For a target that runs in a browser, a Hugging Face folder's graphs move into `onnx/`.
 *
 * @param graphs The quantized graph for each part of `source`.
 */
export function prepareOutput(
  source: Model,
  graphs: readonly Graph[],
  options: OutputSettings,
  target: Target,
): PendingOutput {
  const { folder } = source;
  const { output, externalData } = options;
  if (!folder || !output) return prepareFileOutput(source, graphs[0], options);

  // This sorts the folder's files into the graphs that were quantized, the files to copy, and those to leave out.
  // `unquantized` lists the graphs that are copied unchanged.
  const contents = classifyFolderContents(folder, source);
  // transformers.js only loads graphs from the onnx/ subfolder, so other layouts keep their configs as they are.
  const movesGraphs = target.runsInBrowser && contents.copied.includes('config.json');
  const graphPaths = contents.graphs.map((path) => (movesGraphs ? getVariantPath(path, '') : path));
  const encodedGraphs = graphPaths.map((path, index) =>
    encodeModelFiles(graphs[index], path, externalData, getTransformersJsDataPath(path)),
  );
  const graphsWithDataFile = graphPaths.filter((_, index) => encodedGraphs[index].files.length > 1);
  const layout = dirname(graphPaths[0]) === 'onnx' ? { graphsWithDataFile, dtypes: ['fp32'] } : undefined;
  const copies = contents.copied.map((path) => copyFolderFile(folder, path, layout));
  const files = [...encodedGraphs.flatMap((encoded) => encoded.files), ...copies];
  assertDistinctPaths(files, source);
  return {
    resultFields: {
      source: { path: source.name, bytes: source.bytes },
      output: { path: output, bytes: sum(encodedGraphs.map(({ bytes }) => bytes)) },
      folder: { graphs: graphPaths, unquantized: contents.unquantized, leftOut: contents.leftOut },
    },
    async write(otherFiles, job) {
      await writeFolder(output, files, job);
      await writeFilesAtomically(otherFiles, job);
    },
  };
}

/** Returns a graph's path in the Hub's layout: `model.onnx` with the suffix `_q4` becomes `onnx/model_q4.onnx`. */
function getVariantPath(sourcePath: string, suffix: string): string {
  return join('onnx', sourcePath.replace(/^onnx[\\/]/, '').replace(/\.onnx$/i, `${suffix}.onnx`));
}

/**
 * Lays out several variants as the Hub does: each part is in `onnx/`, as FP32 under its plain name, and once more under
 * each variant's suffix.
 *
 * @param variantsTable The Markdown table that compares the variants.
 */
export function prepareHubOutput(
  source: Model,
  variants: readonly { dtype: string; suffix: string; graphs: Graph[] }[],
  variantsTable: string,
  options: OutputSettings,
): PendingOutput {
  const folder = required(source.folder, 'folder');
  const output = required(options.output, 'output');
  const { graphs: sourcePaths, copied, unquantized, leftOut } = classifyFolderContents(folder, source);
  const fp32 = { suffix: '', graphs: getGraphs(source) };
  const encodedGraphs = [fp32, ...variants].flatMap(({ suffix, graphs }) =>
    graphs.map((graph, index) => {
      const path = getVariantPath(sourcePaths[index], suffix);
      return { path, ...encodeModelFiles(graph, path, options.externalData, getTransformersJsDataPath(path)) };
    }),
  );
  const graphsWithDataFile = encodedGraphs.filter(({ files }) => files.length > 1).map(({ path }) => path);
  const copies = copied
    .filter((path) => path !== VARIANTS_TABLE_FILE)
    .map((path) =>
      copyFolderFile(folder, path, { graphsWithDataFile, dtypes: ['fp32', ...variants.map(({ dtype }) => dtype)] }),
    );
  const tableFile = { path: VARIANTS_TABLE_FILE, chunks: [Buffer.from(`${variantsTable}\n`)] };
  const files = [...encodedGraphs.flatMap((encoded) => encoded.files), ...copies, tableFile];
  assertDistinctPaths(files, source);
  return {
    resultFields: {
      source: { path: source.name, bytes: source.bytes },
      output: { path: output, bytes: sum(encodedGraphs.map(({ bytes }) => bytes)) },
      folder: { graphs: encodedGraphs.map(({ path }) => path), unquantized, leftOut },
    },
    write: (_, job) => writeFolder(output, files, job),
  };
}
