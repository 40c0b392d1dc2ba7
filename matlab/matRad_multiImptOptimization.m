function resultGUI = matRad_multiImptOptimization(ct, cst, stf, pln, dij, varargin)
% Multi-IMPT in place of matRad_fluenceOptimization. For MATLAB and Octave.
%
%   resultGUI = matRad_multiImptOptimization(ct, cst, stf, pln, dij)
%   resultGUI = matRad_multiImptOptimization(..., 'Protocol', 'goals.toml', 'Out', 'my plans')
%
% Options
%   Protocol  a TOML protocol. Without one, the goals come from cst and pln.
%   Out       a folder in which to keep the DICOM set and the report.
%   Force     true to replace that folder.
%   Command   the path of the multi-impt program, if it is not on the PATH.
%
% resultGUI, with cubes on the CT grid
%   w, physicalDose, RBExDose   the average fraction, which is what matRad's analysis expects
%   wPlans                      a column of weights for each plan, in dij's order
%   physicalDose_plan1, ...     one fraction of each plan
%   BED                         of the whole course, in Gy
%   multiImpt                   fractions of each plan, schedule, goalsMet, goals
%
% Research software, not a medical device.

    parser = inputParser();
    parser.addParameter('Protocol', '');
    parser.addParameter('Out', '');
    parser.addParameter('Force', false);
    parser.addParameter('Command', 'multi-impt');
    parser.parse(varargin{:});
    options = parser.Results;

    work = tempname();
    mkdir(work);
    cleanup = onCleanup(@() removeFolder(work));
    exported = fullfile(work, 'export.mat');
    saveExport(exported, ct, cst, stf, pln, dij);

    out = char(options.Out);
    if isempty(out)
        out = fullfile(work, 'out');
    end
    words = {char(options.Command), 'plan', exported, '--grid=ct', ['--out=' out]};
    if ~isempty(char(options.Protocol))
        words{end + 1} = ['--protocol=' char(options.Protocol)];
    end
    if options.Force
        words{end + 1} = '--force';
    end
    [status, printed] = runProgram(words);
    if status ~= 0 && status ~= 3
        error('multiImpt:failed', 'multi-impt failed with status %d:\n%s', status, printed);
    end
    fprintf('%s', printed);

    summary = jsondecode(fileread(fullfile(out, 'summary.json')));
    resultGUI = asResultGUI(load(fullfile(out, 'result.mat')), summary);
    if status == 3
        warning('multiImpt:goalMissed', '%s', summary.verdict);
    end
end

function saveExport(file, ct, cst, stf, pln, dij)
    % Objects are left out or made plain, as only MATLAB can read them back.
    pln = keepFields(pln, {'radiationMode', 'numOfFractions'});
    unused = {'mLETDose', 'radDepthCubes', 'multScen', 'bioModel', 'bioParam'};
    dij = rmfield(dij, intersect(fieldnames(dij), unused));
    for row = 1:size(cst, 1) * (size(cst, 2) >= 6)
        if iscell(cst{row, 6})
            cst{row, 6} = cellfun(@plain, cst{row, 6}, 'UniformOutput', false);
        end
    end
    about = whos('dij');
    version = '-v7';
    if about.bytes >= 2^31 && isOctave()
        error('multiImpt:tooLarge', ...
              'Octave cannot save a dij above 2 GB. Save one file for each plan and run multi-impt on those.');
    elseif about.bytes >= 2^31
        version = '-v7.3';
    end
    save(file, 'ct', 'cst', 'stf', 'pln', 'dij', version);
end

function objective = plain(objective)
    if isobject(objective)
        objective = struct('className', class(objective), 'parameters', {objective.parameters});
    end
end

function record = keepFields(record, names)
    record = rmfield(record, setdiff(fieldnames(record), names));
end

function [status, printed] = runProgram(words)
    command = strjoin(cellfun(@quoted, words, 'UniformOutput', false), ' ');
    if isunix() && ~isOctave()
        command = ['env -u LD_LIBRARY_PATH ' command];  % MATLAB's own libraries break Python's
    end
    [status, printed] = system([command ' 2>&1']);
end

function word = quoted(word)
    if ~ispc()
        word = ['''' strrep(word, '''', '''\''''') ''''];
    elseif any(word == '"' | word == '%')
        error('multiImpt:path', 'The Windows shell cannot be given " or %% in a path: %s', word);
    else
        word = ['"' regexprep(word, '\\+$', '') '"'];
    end
end

function resultGUI = asResultGUI(result, summary)
    record = result.multiImpt;
    fractions = record.fractions(:);
    resultGUI.w = record.weights * fractions / sum(fractions);
    resultGUI.wPlans = record.weights;
    resultGUI.RBExDose = double(result.courseDose) / sum(fractions);
    resultGUI.physicalDose = resultGUI.RBExDose / record.RBE;
    resultGUI.BED = double(result.BED);
    for plan = 1:numel(fractions)
        name = sprintf('physicalDose_plan%d', plan);
        resultGUI.(name) = double(result.(name));
    end
    resultGUI.multiImpt.fractions = fractions;
    resultGUI.multiImpt.schedule = record.schedule(:);
    resultGUI.multiImpt.goalsMet = logical(record.goalsMet);
    resultGUI.multiImpt.goals = summary.goals;
end

function removeFolder(folder)
    if isOctave()
        confirm_recursive_rmdir(false, 'local');
    end
    rmdir(folder, 's');
end

function answer = isOctave()
    answer = exist('OCTAVE_VERSION', 'builtin') ~= 0;
end
