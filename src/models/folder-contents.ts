/**
 * Decides what becomes of each file of a model folder: it is quantized, copied, or left out of the output.
 * Every file that a client, such as transformers.js or Optimum, may load is kept.
 */

import { join, relative } from 'node:path';
import { readModel } from '../ir/onnx/read.js';
import { isOnnxPath, isRedundantGraph, listFilesRecursively, type Model, NON_ONNX_WEIGHT_FILE } from './read-folder.js';

/** The suffix of a graph's external data file, as in `model.onnx_data` or `model.onnx.data`. */
const EXTERNAL_DATA_SUFFIX = /(?<=\.onnx)[._]data(_\d+)?$/i;

/** A folder such as `2_Dense`, whose weights sentence-transformers applies after the graph, and which must be kept. */
export const SENTENCE_TRANSFORMERS_MODULE = /^[1-9]\d*_[A-Z]/;

/** A file, with the explanation that the user is shown for it. */
interface FileWithReason {
  path: string;
  reason: string;
}

/** The files of a model folder, by what happens to them. All paths are relative to the folder. */
export interface FolderContents {
  /** The graphs that are quantized, in the order in which they are called. */
  graphs: string[];
  /** The files that are copied unchanged. */
  copied: string[];
  /** The graphs among the copied files, each with why it is not quantized. */
  unquantized: FileWithReason[];
  /** The files that the output does not get. */
  leftOut: FileWithReason[];
}

/** Lists a graph's file and its external data files, relative to the folder. An unreadable graph is listed alone. */
function listGraphFiles(folder: string, graphPath: string): string[] {
  try {
    return readModel(join(folder, graphPath)).paths.map((path) => relative(folder, path));
  } catch {
    return [graphPath];
  }
}

/**
 * Classifies every file of the model's folder. `parts` are the graphs to quantize, and `skippedGraphs` gives the reason
 * why a graph cannot be quantized and is copied instead, keyed by its path including `folder`. `sampleFiles` are the
 * user's calibration and evaluation files, relative to `folder`.
 */
export function classifyFolderContents(folder: string, { parts, skippedGraphs, sampleFiles }: Model): FolderContents {
  const files = listFilesRecursively(folder);
  // The graphs that are quantized, and their external data.
  const quantizedFiles = parts.flatMap(({ paths }) => paths.map((path) => relative(folder, path)));

  const findReasonToOmit = (path: string): string | undefined => {
    if (sampleFiles?.has(path)) return 'your calibration or evaluation data';
    // An external data file is treated like its graph.
    const graphPath = path.replace(EXTERNAL_DATA_SUFFIX, '');
    if (isOnnxPath(graphPath)) {
      // A redundant graph is another precision or an unmerged form of a graph in the same folder.
      const hasQuantizedEquivalent = isRedundantGraph(graphPath, files) || quantizedFiles.includes(graphPath);
      const wasSkipped = skippedGraphs?.has(join(folder, graphPath));
      return hasQuantizedEquivalent && !wasSkipped ? 'clients load the quantized graphs instead' : undefined;
    }
    const isForeignWeights = NON_ONNX_WEIGHT_FILE.test(path) && !SENTENCE_TRANSFORMERS_MODULE.test(path);
    return isForeignWeights ? "another framework's weights" : undefined;
  };

  const copiedGraphs = files.filter(
    (path) => isOnnxPath(path) && !quantizedFiles.includes(path) && !findReasonToOmit(path),
  );
  // A copied graph needs its external data, even where a quantized graph read the same file.
  const requiredFiles = copiedGraphs.flatMap((graphPath) => listGraphFiles(folder, graphPath));
  const copied: string[] = [];
  const leftOut: FileWithReason[] = [];
  for (const path of files) {
    if (requiredFiles.includes(path)) {
      copied.push(path);
    } else if (!quantizedFiles.includes(path)) {
      const reason = findReasonToOmit(path);
      if (reason) leftOut.push({ path, reason });
      else copied.push(path);
    }
  }
  const unquantized = copied.filter(isOnnxPath).map((path) => ({
    path,
    reason:
      skippedGraphs?.get(join(folder, path)) ??
      'the samples do not reach it; --precision weights with no samples shrinks it',
  }));
  return { graphs: parts.map((file) => relative(folder, file.paths[0])), copied, unquantized, leftOut };
}
