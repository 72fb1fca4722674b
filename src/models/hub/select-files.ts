/** Chooses the files of a Hub repository that quantizing it, and loading the result, need. Paths have forward slashes. */

import { readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import type { onnx } from 'onnx-proto';
import { KenosisError } from '../../common/errors.js';
import { isHidden } from '../../data/files/file-kinds.js';
import { decodeModel } from '../../ir/onnx/codec.js';
import { listNestedGraphs } from '../../ir/onnx/subgraphs.js';
import { SENTENCE_TRANSFORMERS_MODULE } from '../folder-contents.js';
import { isOnnxPath, isRedundantGraph, NON_ONNX_WEIGHT_FILE } from '../read-folder.js';
import type { HubReference } from './reference.js';

/** Configs, tokenizers, chat templates and the model's card and licence. */
const SUPPORT_FILE = /(\.(json|txt|ya?ml|jinja|model|spm|tiktoken)|(^|\/)(readme|licen[cs]e|notice)(\.md)?)$/i;

/**
 * Returns the FP32 graphs, without their other precisions, and the small files that go with them. For one named graph,
 * those are the files in its folder and the folders above.
 *
 * @throws KenosisError `invalid-model` if there is no such graph.
 */
export function selectFiles({ repo, file }: HubReference, allPaths: readonly string[]): string[] {
  const paths = allPaths.filter((path) => !path.split('/').some(isHidden));
  const graphs = paths.filter((path) => (file ? path === file : isOnnxPath(path) && !isRedundantGraph(path, paths)));
  if (!graphs.length) {
    const example = paths.find(isOnnxPath);
    const problem = example
      ? `has no ${file}. Name one of its graphs, such as ${example}`
      : `has no .onnx file. Export it first: optimum-cli export onnx --model ${repo} ${posix.basename(repo)}-onnx`;
    throw new KenosisError('invalid-model', `hf:${repo} ${problem}.`);
  }
  const isNearGraph = (path: string): boolean =>
    !file || !path.includes('/') || file.startsWith(`${posix.dirname(path)}/`);
  const isSupportFile = (path: string): boolean =>
    (SUPPORT_FILE.test(path) && !NON_ONNX_WEIGHT_FILE.test(path)) || SENTENCE_TRANSFORMERS_MODULE.test(path);
  return [...graphs, ...paths.filter((path) => isSupportFile(path) && isNearGraph(path) && !isOnnxPath(path))];
}

/** Returns the paths of the external data files that a downloaded graph refers to. */
export function listDataFiles(folder: string, graphPath: string): string[] {
  let graph: onnx.IGraphProto;
  try {
    graph = decodeModel(readFileSync(join(folder, graphPath))).graph ?? {};
  } catch {
    // Reading the model reports what is wrong with it.
    return [];
  }
  const tensors = [graph, ...listNestedGraphs(graph.node ?? [])].flatMap(({ initializer, node }) => [
    ...(initializer ?? []),
    ...(node ?? []).flatMap(({ attribute }) => (attribute ?? []).flatMap(({ t }) => t ?? [])),
  ]);
  const locations = tensors.flatMap(
    ({ externalData }) => externalData?.find(({ key }) => key === 'location')?.value ?? [],
  );
  return [...new Set(locations)].map((location) => posix.join(posix.dirname(graphPath), location));
}
