import { join, relative } from 'node:path';
import { readModel } from '../ir/onnx/read.js';
import { isOnnxPath, isRedundantGraph, listFilesRecursively, type Model, NON_ONNX_WEIGHT_FILE } from './read-folder.js';

const GRAPH_DATA = /(?<=\.onnx)[._]data(_\d+)?$/i;
/** sentence-transformers runs the layers after the graph from folders such as 2_Dense. */
const MODULE = /^[1-9]\d*_[A-Z]/;

interface Noted {
  path: string;
  reason: string;
}

/** Paths count from the folder. */
export interface FolderContents {
  /** In the order of the model's parts. */
  graphs: string[];
  copied: string[];
  /** The graphs among those. */
  unquantized: Noted[];
  leftOut: Noted[];
}

/** The files that a graph loads, relative to the folder. A graph that cannot be read is copied by itself. */
function filesLoadedBy(folder: string, graph: string): string[] {
  try {
    return readModel(join(folder, graph)).paths.map((path) => relative(folder, path));
  } catch {
    return [graph];
  }
}

/** What becomes of each file of a folder. All that a client may load is kept. */
export function classifyFolderContents(
  folder: string,
  { parts, skippedGraphs: setAside, sampleFiles }: Model,
): FolderContents {
  const files = listFilesRecursively(folder);
  const own = parts.flatMap(({ paths }) => paths.map((path) => relative(folder, path)));
  const reasonToLeave = (path: string): string | undefined => {
    if (sampleFiles?.has(path)) return 'your calibration or evaluation data';
    const graph = path.replace(GRAPH_DATA, '');
    const isReplaced = isRedundantGraph(graph, files) || own.includes(graph);
    if (isOnnxPath(graph))
      return isReplaced && !setAside?.has(join(folder, graph))
        ? 'clients load the quantized graphs instead'
        : undefined;
    return NON_ONNX_WEIGHT_FILE.test(path) && !MODULE.test(path) ? "another framework's weights" : undefined;
  };
  // A copied graph needs its external data, even where a quantized graph read the same file.
  const copiedGraphs = files.filter((path) => isOnnxPath(path) && !own.includes(path) && !reasonToLeave(path));
  const needed = copiedGraphs.flatMap((graph) => filesLoadedBy(folder, graph));
  const others = files
    .filter((path) => needed.includes(path) || !own.includes(path))
    .map((path) => ({ path, reason: needed.includes(path) ? undefined : reasonToLeave(path) }));
  const copied = others.flatMap(({ path, reason }) => (reason ? [] : [path]));
  return {
    graphs: parts.map((file) => relative(folder, file.paths[0])),
    copied,
    unquantized: copied.filter(isOnnxPath).map((path) => ({
      path,
      reason:
        setAside?.get(join(folder, path)) ??
        'the samples do not reach it; --precision weights with no samples shrinks it',
    })),
    leftOut: others.flatMap(({ path, reason }) => (reason ? [{ path, reason }] : [])),
  };
}
