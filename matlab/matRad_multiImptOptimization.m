function resultGUI = matRad_multiImptOptimization(ct, cst, stf, pln, dij, varargin)
% Multi-IMPT in place of matRad_fluenceOptimization. For MATLAB and Octave.
%
%   resultGUI = matRad_multiImptOptimization(ct, cst, stf, pln, dij)
%   resultGUI = matRad_multiImptOptimization(..., 'Protocol', 'goals.toml', 'Out', 'my plans')
%
% Options
%   Protocol  a TOML protocol. Without one, the goals come from cst and pln.
%   Settings  protocol keys to set on top of either, with a struct for each table:
%             struct('beam_choice', 'optimise', 'robustness', struct('setup_mm', 3))
%   Out       a folder in which to keep the DICOM set and the report.
%   Force     true to replace that folder.
%   Command   the path of the multi-impt program, if it is not on the PATH.
%
% resultGUI, with the cubes of result.mat, on the CT grid
%   w, physicalDose, RBExDose   the average fraction, which is what matRad's analysis expects
%   wPlans                      a column of weights for each plan, in dij's order
%   physicalDose_plan1, ...     one fraction of each plan
%   BED                         of the whole course, in Gy
%   multiImpt                   fractions of each plan, schedule, goalsMet, goals, verdict, summary
%
% Research software, not a medical device.

    parser = inputParser();
    parser.addParameter('Protocol', '');
    parser.addParameter('Settings', struct(), @(value) isstruct(value) && isscalar(value));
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
    if ~isempty(fieldnames(options.Settings))
        words{end + 1} = ['--protocol=' protocolWithSettings(options, exported, work)];
    elseif ~isempty(char(options.Protocol))
        words{end + 1} = ['--protocol=' char(options.Protocol)];
    end
    if options.Force
        words{end + 1} = '--force';
    end
    [status, printed] = runProgram(words, '', work);
    fprintf('%s', printed);

    summary = jsondecode(fileread(fullfile(out, 'summary.json')));
    resultGUI = asResultGUI(load(fullfile(out, 'result.mat')), summary);
    if status == 3
        warning('multiImpt:goalMissed', '%s', summary.verdict);
    end
end

function file = protocolWithSettings(options, exported, work)
    base = char(options.Protocol);
    if isempty(base)
        words = {char(options.Command), 'init', exported};
        if isfield(options.Settings, 'fractions')
            words{end + 1} = sprintf('--fractions=%g', options.Settings.fractions);
        end
        base = fullfile(work, 'suggested.toml');
        runProgram(words, [' > ' quoted(base)], work);
        handle = fopen(base, 'r');
        text = native2unicode(fread(handle, Inf, '*uint8').', 'UTF-8');
        fclose(handle);
        fprintf('%s', regexp(text, '^(#[^\n]*\n)*', 'match', 'once'));  % what it assumed or left out
        % Without its plans the beams are dealt in the same way, or as the settings ask.
        writeText(base, regexprep(text, '\[\[plan\]\]\r?\n([^\r\n]+\r?\n)*', ''));
    elseif ~any(base(1) == '/\') && ~(ispc() && any(base == ':'))
        base = fullfile(pwd(), base);
    end
    settings = options.Settings;
    settings.based_on = base;
    file = fullfile(work, 'settings.toml');
    writeText(file, asToml(settings));
end

function writeText(file, text)
    handle = fopen(file, 'w');
    fwrite(handle, unicode2native(text, 'UTF-8'));
    fclose(handle);
end

function [status, printed] = runProgram(words, redirection, work)
    command = [strjoin(cellfun(@quoted, words, 'UniformOutput', false), ' ') ' 2>&1' redirection];
    if isunix()
        if ~isOctave()
            command = ['env -u LD_LIBRARY_PATH ' command];  % MATLAB's own libraries break Python's
        end
        % MATLAB starts the user's shell, and csh and tcsh redirect in another way.
        script = fullfile(work, 'command.sh');
        writeText(script, command);
        command = ['/bin/sh ' quoted(script)];
    end
    [status, printed] = system(command);
    if status ~= 0 && status ~= 3
        error('multiImpt:failed', 'multi-impt failed with status %d:\n%s', status, printed);
    end
end

function word = quoted(word)
    if ~ispc()
        word = ['''' strrep(strrep(word, '''', '''\'''''), '!', '''\!''') ''''];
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
    for name = setdiff(fieldnames(result), {'courseDose'}).'
        if isnumeric(result.(name{1}))
            resultGUI.(name{1}) = double(result.(name{1}));
        end
    end
    resultGUI.physicalDose = 0;
    for plan = 1:numel(fractions)
        cube = resultGUI.(sprintf('physicalDose_plan%d', plan));
        resultGUI.physicalDose = resultGUI.physicalDose + cube * fractions(plan) / sum(fractions);
    end
    resultGUI.multiImpt.fractions = fractions;
    resultGUI.multiImpt.schedule = record.schedule(:);
    resultGUI.multiImpt.goalsMet = logical(record.goalsMet);
    resultGUI.multiImpt.goals = summary.goals;
    resultGUI.multiImpt.verdict = summary.verdict;
    resultGUI.multiImpt.summary = summary;
end

function removeFolder(folder)
    if isOctave()
        confirm_recursive_rmdir(false, 'local');
    end
    rmdir(folder, 's');
end
